"""The picture of `relayd replay --plot`. Importing this needs the `plot` extra."""

from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from relayd.captures.atomic import replacing
from relayd.cli.replay_summary import in_outage, transmitting
from relayd.model import Solution

_OUTAGE, _UNUSED = "#d62728", "#dddddd"
_POWER = "relay power (dBm)"


def plot_power(path: Path, solution: Solution, n_subcarriers: int | None, title: str) -> None:
    figure = draw_power(solution, n_subcarriers)
    figure.suptitle(title, parse_math=False)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].casefold(), dpi=120)


def draw_power(solution: Solution, n_subcarriers: int | None) -> Figure:
    """A map over subcarriers and frames, or dots where there is only one of the two."""
    sending = transmitting(solution) & (solution.power_watts > 0)
    dbm = 10 * np.log10(np.where(sending, solution.power_watts, np.nan)) + 30
    muted = in_outage(solution) & ~sending
    figure = Figure(figsize=(9, 5), layout="constrained")
    axes = figure.subplots()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend = [Patch(color=_OUTAGE, label="muted: outage")]
    if n_subcarriers in (None, 1, len(dbm)):
        axes.plot(dbm, ".", markersize=3 if len(dbm) < 5000 else 1, rasterized=True)
        rows = np.flatnonzero(muted)
        axes.vlines(rows, 0, 0.03, color=_OUTAGE, transform=axes.get_xaxis_transform())
        axes.set(xlabel={None: "row", 1: "frame"}.get(n_subcarriers, "subcarrier"), ylabel=_POWER)
    else:
        grid = (-1, n_subcarriers or 1)
        # A few rows near infeasibility need so much power that they would flatten the colours.
        low, high = np.nanpercentile(dbm, (1, 99)) if sending.any() else (0, 1)
        image = axes.imshow(dbm.reshape(grid), vmin=low, vmax=high, interpolation="nearest")
        marks = np.where(muted, 1.0, np.nan).reshape(grid)
        axes.imshow(marks, cmap=ListedColormap([_OUTAGE]), interpolation="nearest")
        axes.set(xlabel="subcarrier", ylabel="frame", facecolor=_UNUSED, aspect="auto")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        figure.colorbar(image, label=_POWER, extend="both")
        legend.append(Patch(color=_UNUSED, label="unoccupied or invalid"))
    figure.legend(handles=legend, loc="outside lower center", ncols=2, frameon=False)
    return figure
