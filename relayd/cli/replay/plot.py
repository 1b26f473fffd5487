"""The picture of `relayd replay --plot`. Importing this needs the `plot` extra."""

import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib import font_manager, rc_context
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from relayd.cli.replay.summary import SolvedRows, in_outage, transmitting
from relayd.common.atomic import replacing
from relayd.common.text import escaped, printable

_OUTAGE = "#d62728"
_UNUSED = "#dddddd"
_POWER = "relay power (dBm)"
_REGULAR_WEIGHT = 400
# With more rows than this, large dots would merge into a band.
_MAX_LARGE_DOTS = 5000
# More marks of outage than this would only cover each other.
_MAX_MARKS = 4096
_MARK_HEIGHT = 0.03  # as a share of the plot's


def plot_power(path: Path, solved: SolvedRows, n_subcarriers: int | None, title: str) -> None:
    figure = draw_power(solved, n_subcarriers)
    kind = path.suffix[1:].casefold()
    title = printable(title)
    families, lacking = _fonts_for(title)
    # An SVG file keeps its text as text, which the viewer draws with fonts of its own.
    if kind != "svg":
        title = "".join(escaped(c) if c in lacking else c for c in title)
    figure.suptitle(title, parse_math=False, family=families)
    with replacing(path) as file, rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(file, format=kind, dpi=120)


def _fonts_for(title: str) -> tuple[list[str], set[str]]:
    """Installed fonts that between them can draw `title`, and the characters that none can."""
    families = list[str]()
    lacking = set(title)
    plain = {
        font.name: font.fname
        for font in font_manager.fontManager.ttflist
        if (font.style, font.weight) == ("normal", _REGULAR_WEIGHT)
        and "Last Resort" not in font.name
    }
    for name, file in {"sans-serif": font_manager.findfont("DejaVu Sans"), **plain}.items():
        if not lacking:
            break
        with suppress(OSError, RuntimeError):
            font = font_manager.get_font(file)
            if drawn := {c for c in lacking if font.get_char_index(ord(c))}:
                families = [*families, name]
                lacking = lacking - drawn
    return families, lacking


def draw_power(solved: SolvedRows, n_subcarriers: int | None) -> Figure:
    """A map over subcarriers and frames, or dots where there is only one of the two."""
    sending = transmitting(solved) & (solved.power_watts > 0)
    dbm = 10 * np.log10(np.where(sending, solved.power_watts, np.nan)) + 30
    muted = in_outage(solved) & ~sending
    figure = Figure(figsize=(9, 5), layout="constrained")
    axes = figure.subplots()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend = [Patch(color=_OUTAGE, label="muted: outage")]
    if n_subcarriers in (None, 1, len(dbm)):
        axes.plot(dbm, ".", markersize=3 if len(dbm) < _MAX_LARGE_DOTS else 1, rasterized=True)
        step = len(dbm) // _MAX_MARKS + 1
        rows = np.unique(np.flatnonzero(muted) // step) * step
        axes.vlines(rows, 0, _MARK_HEIGHT, color=_OUTAGE, transform=axes.get_xaxis_transform())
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
