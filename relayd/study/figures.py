"""The study's figures. Importing this needs the `plot` extra."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from relayd.study.imperfect import DESIGNS, EPSILONS, ImperfectResults
from relayd.study.perfect import POWER_CUT_WATTS, SIGMAS, PerfectResults
from relayd.study.plain import Reals

# `exact` and `cg` all but coincide, so one is drawn wide and pale beneath the other.
_STYLES: tuple[dict[str, Any], ...] = (
    {"color": "#bbbbbb", "linewidth": 6},
    {"color": "#0072b2", "marker": "o"},
    {"color": "#d55e00", "marker": "s", "linestyle": "--"},
    {"color": "#009e73", "marker": "^"},
    {"color": "#cc79a7", "marker": "v", "linestyle": ":"},
)
# Above this share of the colour scale, a cell is too dark for black text.
_DARK_SHARE = 0.6


def draw_perfect(results: PerfectResults) -> Figure:
    figure = Figure(figsize=(13, 8), layout="constrained")
    figure.suptitle(
        f"Perfect CSI: means over the channels that need at most {POWER_CUT_WATTS:g} W\n"
        "Conjugate gradients stop by the paper's 0.5% rule; each column has one colour scale"
    )
    excess = "dB above the optimum"
    columns = (
        (excess, ".3f", {"x = y = 0": results.origin_db, "relayd mrr_mrt": results.mrr_mrt_db}),
        (excess, ".4f", {"plain CG": results.plain_db, "relayd cg": results.cg_stopped_db}),
        (
            "iterations",
            ".2f",
            {"plain CG": results.plain_iterations, "relayd cg": results.cg_iterations},
        ),
    )
    for column, (unit, style, maps) in zip(figure.subplots(2, 3).T, columns, strict=True):
        highest = float(np.nan_to_num(list(maps.values())).max()) or 1.0
        for axes, (name, values) in zip(column, maps.items(), strict=True):
            _draw_grid(axes, values, highest, style)
            axes.set_title(f"{name}: {unit}")
    return figure


def _draw_grid(axes: Axes, values: Reals, highest: float, style: str) -> None:
    axes.pcolormesh(SIGMAS, SIGMAS, values, cmap="Blues", vmin=0, vmax=highest)
    for (row, column), value in np.ndenumerate(values):
        text = "-" if np.isnan(value) else f"{value:z{style}}"
        colour = "white" if value > _DARK_SHARE * highest else "black"
        x = float(SIGMAS[column])
        y = float(SIGMAS[row])
        axes.text(x, y, text, ha="center", va="center", color=colour, size=9)
    axes.set(xlabel=r"$\sigma_1 = \sigma_2$", ylabel=r"$\sigma_R$", xticks=SIGMAS, yticks=SIGMAS)


def draw_imperfect(results: ImperfectResults) -> Figure:
    figure = Figure(figsize=(13, 4.6), layout="constrained")
    figure.suptitle("Imperfect CSI")
    power = "95th-percentile relay power (W)"
    panels = (
        ("All channels", "outage (%)", 100 * results.outage),
        ("Channels that each method serves", power, results.power_watts),
        ("Channels that every method serves", power, results.common_power_watts),
    )
    for axes, (title, unit, values) in zip(figure.subplots(1, 3), panels, strict=True):
        lines = [
            axes.plot(EPSILONS, column, **style)[0]
            for column, style in zip(values.T, _STYLES, strict=True)
        ]
        axes.set(title=title, xlabel="error bound ε", ylabel=unit, xticks=EPSILONS)
        axes.set_ylim(bottom=0)
        axes.grid(alpha=0.3)
    figure.legend(lines, DESIGNS, loc="outside lower center", ncols=len(DESIGNS), frameon=False)
    return figure
