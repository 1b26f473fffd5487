"""Work out which axis of a channel array is which, or say that the file does not tell."""

import math
from itertools import permutations, product
from typing import NamedTuple

from relayd.captures.axes.layout import MAX_AXES, AxisLayout, fit_axes
from relayd.captures.axes.tools import COMMON_TONES
from relayd.captures.source import LayoutError
from relayd.captures.tree import Shape
from relayd.model.fields import MAX_ANTENNAS

_FORMS = (("antennas",), ("rows",), ("rows", "antennas"), ("frames", "subcarriers", "antennas"))
# A longer axis is as likely to hold subcarriers.
_FEW_ANTENNAS = 16
_COMMON_ANTENNAS = {*range(2, _FEW_ANTENNAS + 1), 32}
# Readings are ranked by a cost in bits: log2 of the lengths of the two axes that should be short.
# No antennas axis at all costs a little more than one of _FEW_ANTENNAS.
_NO_AXIS_COST = math.log2(_FEW_ANTENNAS) + 1.5
# Frames tend to come first.
_FIRST_AXIS_COST = 1.0
# Too small to outweigh a length, so it only decides a tie, in favour of the later axis.
_LATER_AXIS_GAIN = 0.01
# There are fewer terminals than antennas more often than the reverse, and most often two.
_TERMINALS_WEIGHT = 1.5
_TWO_TERMINALS_GAIN = 0.5


class LayoutHints(NamedTuple):
    """What the rest of the file says."""

    n_subcarriers: int | None
    mask_shape: Shape | None
    from_matlab: bool

    def allow(self, layout: AxisLayout) -> bool:
        return layout.agrees(self.n_subcarriers, self.mask_shape)


def infer_layout(shape: Shape, hints: LayoutHints) -> tuple[AxisLayout, list[str]]:
    """The customary reading of one terminal's complex array, and a warning if it has rivals."""
    layout = _customary(shape, hints)
    ambiguous = LayoutError(
        f"the channels' shape {shape} does not tell which axis is which; name them with --axes"
    )
    if not layout:
        raise ambiguous
    allowed = filter(hints.allow, likely_layouts(shape, hints))
    alternatives = [alternative for alternative in allowed if _is_plausible(alternative, layout)]
    confirmed = (hints.n_subcarriers or hints.mask_shape) and hints.allow(layout)
    # A third axis of length 1 is more often a leftover of slicing than a relay with one antenna.
    leftover = len(shape) == 3 and layout.antennas == 1 and not confirmed
    if leftover and any(alternative.antennas in _COMMON_ANTENNAS for alternative in alternatives):
        raise ambiguous
    if not alternatives:
        return layout, []
    read, *others = (
        f"--axes {','.join(each.axes)} ({each.antennas} antenna{'s' * (each.antennas > 1)})"
        for each in (layout, *alternatives)
    )
    return layout, [f"the shape {shape} is read as {read}, but could be {' or '.join(others)}"]


def _is_plausible(alternative: AxisLayout, chosen: AxisLayout) -> bool:
    if alternative.antennas == chosen.antennas:
        return False
    if chosen.antennas > _FEW_ANTENNAS or alternative.antennas in _COMMON_ANTENNAS:
        return True
    return alternative.antennas > 1 and (len(chosen.shape) == 2 or chosen.antennas == 1)


def _customary(shape: Shape, hints: LayoutHints) -> AxisLayout | None:
    forms = (form for form in _FORMS if len(form) == len(shape))
    readings = [AxisLayout(axes, shape) for form in forms for axes in permutations(form)]
    readings = [layout for layout in readings if layout.antennas <= MAX_ANTENNAS]
    if not readings and len(shape) in (2, 3):
        raise LayoutError(
            f"the channels have shape {shape}, but need an axis for 1 to {MAX_ANTENNAS} antennas"
        )
    fitting = [layout for layout in readings if hints.allow(layout)]
    # A mistyped frame length must not turn 30 rows of 4 antennas into 4 rows of 30.
    suspect = [layout.axes for layout in fitting] == [("antennas", "rows")] and shape[0] > shape[1]
    # If nothing fits, the mask or the frame length is at fault, and a later check says so.
    if fitting and not suspect:
        readings = fitting
    if len(readings) == 1:
        return readings[0]
    if len(shape) not in (2, 3):
        return None
    usual = AxisLayout(_FORMS[len(shape)][:: -1 if hints.from_matlab else 1], shape)
    alternatives = {layout.roles.index("antennas") for layout in readings}
    alternatives -= {usual.roles.index("antennas")}
    clear = (
        not alternatives
        if hints.from_matlab
        else all(shape[-1] < shape[axis] for axis in alternatives)
    )
    return usual if clear and usual in readings else None


def likely_layouts(
    shape: Shape, hints: LayoutHints, terminals: bool = False, iq: bool = False
) -> list[AxisLayout]:
    """A reading for each choice of the antennas, terminals and iq axes, the likeliest first."""
    sizes = [size for size in shape if size > 1]
    if len(shape) > MAX_AXES or not sizes:
        return []
    pairs = [axis for axis, size in enumerate(sizes) if size == 2]
    short = [axis for axis, size in enumerate(sizes) if size <= MAX_ANTENNAS]
    choices = product(
        pairs[::-1] if iq and pairs else [None],
        short if terminals else [*short, None],
        short if terminals else [None],
    )

    def cost(axis: int | None) -> float:
        if axis is None:
            return _NO_AXIS_COST
        return math.log2(sizes[axis]) + _FIRST_AXIS_COST * (axis == 0) - _LATER_AXIS_GAIN * axis

    ranked = []
    for part, antenna, terminal in choices:
        chosen = [axis for axis in (part, antenna, terminal) if axis is not None]
        if len(set(chosen)) < len(chosen):
            continue
        roles = {part: "iq", antenna: "antennas", terminal: "terminals"}
        rest = [axis for axis in range(len(sizes)) if axis not in roles]
        # Of two lengths that could both be tones, MATLAB's order puts the frames last.
        reverse = hints.from_matlab and antenna is not None and antenna < min(rest, default=0)
        variants = []
        for tones in sorted(rest, reverse=not reverse) if len(rest) > 1 else [None]:
            named = {**roles, tones: "subcarriers"}
            other = "frames" if len(rest) > 1 else "rows"
            layout = fit_axes(tuple(named.get(a, other) for a in range(len(sizes))), shape)
            common = layout.size("subcarriers") in COMMON_TONES
            variants.append((not hints.allow(layout), not common, layout))
        misfit, _, layout = min(variants, key=lambda variant: variant[:2])
        total = cost(antenna) + _TERMINALS_WEIGHT * cost(terminal)
        total -= _TWO_TERMINALS_GAIN * (layout.size("terminals") == 2)
        ranked.append((misfit, total, layout))
    return [layout for *_, layout in sorted(ranked, key=lambda entry: entry[:2])]


def stands_out(first: AxisLayout, layouts: list[AxisLayout], hints: LayoutHints) -> bool:
    """Whether `first` is the only one of `layouts` that the file's hints and lengths speak for."""
    allowed = [layout for layout in layouts if hints.allow(layout)]
    usual = [layout for layout in allowed if layout.antennas in _COMMON_ANTENNAS]
    two_terminals = [layout for layout in usual if layout.size("terminals") == 2]
    # A lone matrix could as well be the rows of one terminal.
    return first.rows > 1 and (two_terminals or usual) == [first]
