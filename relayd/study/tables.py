"""The study's results as text, beside the figures that the paper reports."""

from collections.abc import Sequence

import numpy as np

from relayd.model.slot import DEFAULT_ITERATIONS
from relayd.study.imperfect import DESIGNS, EPSILONS, ImperfectResults
from relayd.study.perfect import POWER_CUT_WATTS, PerfectResults
from relayd.study.plain import Reals

_CG, _MRR_MRT = (list(DESIGNS).index(name) for name in ("cg, scaled", "mrr_mrt, scaled"))


def tabulate(perfect: PerfectResults, imperfect: ImperfectResults) -> str:
    tables = _perfect(perfect), _by_epsilon(imperfect), _cg_against_mrr_mrt(imperfect)
    return "\n\n".join(tables)


def _perfect(results: PerfectResults) -> str:
    steps = f"{DEFAULT_ITERATIONS} iterations"
    rows = [
        ("Perfect CSI: range of the means over the grid", "measured", "paper"),
        (f"rows within {POWER_CUT_WATTS:g} W", _span(results.kept, 0), ""),
        ("dB above the optimum", "", ""),
        ("  plain Polak-Ribiere, 0.5% rule", _span(results.plain_db, 4), "under 0.008"),
        ("  relayd cg, 0.5% rule", _span(results.cg_stopped_db, 4), ""),
        (f"  relayd cg, {steps}", _span(results.cg_db, 4), ""),
        ("  x = y = 0", _span(results.origin_db, 4), "0.05 to 0.35"),
        ("  relayd mrr_mrt", _span(results.mrr_mrt_db, 4), ""),
        ("  matched filter on both sides", _span(results.matched_db, 4), ""),
        ("iterations to the 0.5% rule", "", ""),
        ("  plain Polak-Ribiere", _span(results.plain_iterations, 2), "2 to 5"),
        ("  relayd cg", _span(results.cg_iterations, 2), ""),
    ]
    return _align(rows)


def _by_epsilon(results: ImperfectResults) -> str:
    rows = [("Imperfect CSI: epsilon", *(f"{epsilon:.2f}" for epsilon in EPSILONS))]
    for title, values, decimals in (
        ("outage, %", 100 * results.outage, 2),
        ("95th-percentile W, own rows", results.power_watts, 1),
        ("95th-percentile W, common rows", results.common_power_watts, 1),
    ):
        rows.append((title, *[""] * EPSILONS.size))
        for label, column in zip(DESIGNS, values.T, strict=True):
            rows.append((f"  {label}", *(_number(value, decimals) for value in column)))
    return _align(rows)


def _cg_against_mrr_mrt(results: ImperfectResults) -> str:
    def saving(watts: Reals) -> str:
        return _span(100 * (1 - watts[:, _CG] / watts[:, _MRR_MRT]), 1)

    less_outage = 100 * (results.outage[:, _MRR_MRT] - results.outage[:, _CG])
    rows = [
        ("Imperfect CSI: range over epsilon", "measured", "paper"),
        ("cg against mrr_mrt, both scaled", "", ""),
        ("  less outage, percentage points", _span(less_outage, 2), "0 to 3"),
        ("  less power, %, own rows", saving(results.power_watts), "1.5 to 4.5"),
        ("  less power, %, common rows", saving(results.common_power_watts), ""),
        ("outage though not muted, %", _span(100 * (results.outage - results.muted), 2), ""),
    ]
    return _align(rows)


def _number(value: float, decimals: int) -> str:
    return "-" if np.isnan(value) else f"{value:z.{decimals}f}"


def _span(values: Reals, decimals: int) -> str:
    known = values[~np.isnan(values)]
    if not known.size:
        return "-"
    return f"{_number(known.min(), decimals)} to {_number(known.max(), decimals)}"


def _align(rows: Sequence[Sequence[str]]) -> str:
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ("  ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in rows)
    return "\n".join(line.rstrip() for line in lines)
