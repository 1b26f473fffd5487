"""Print figures beside their targets."""

import numpy as np


def heading(text: str) -> None:
    print(f"\n{text}", flush=True)


def figure(what: str, value: str) -> None:
    print(f"  {what:<66}{value}", flush=True)


def spread(values: list[float], unit: float) -> str:
    low, median, high = np.percentile(values, (25, 50, 75)) * unit
    return f"{median:,.0f} ({low:,.0f}-{high:,.0f})"


def at_least(what: str, value: float, target: float) -> None:
    figure(what, f"{value:<10.4g}target >= {target:<7g}{'met' if value >= target else 'MISSED'}")


def at_most(what: str, value: float, target: float) -> None:
    figure(what, f"{value:<10.4g}target <= {target:<7g}{'met' if value <= target else 'MISSED'}")
