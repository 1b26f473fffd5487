"""Check the arguments of `solve`, and flatten them into a slot."""

import math
import operator
from collections.abc import Mapping
from typing import Any, Literal, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayd.model import Terminal
from relayd.model.slot import (
    BEST_EFFORT,
    COLUMN_COUNT,
    COLUMNS,
    HAS_ACTIVE,
    IGNORE_ECHO,
    MATRIX_FORMATS,
    MAX_ANTENNAS,
    MAX_ITERATIONS,
    NO_LIMIT,
    NO_ROW_VALUES,
    RETURN_GAINS,
    SCALE_ONLY,
    UNSET_ITERATIONS,
    UNSET_METHOD,
    Format,
    Method,
    Slot,
)

MethodName = Literal["cg", "exact", "mrr_mrt"]
RobustMethodName = Literal["optimize", "scale"]
MatrixFormatName = Literal["complex64", "complex128", "q15"]
Shape = tuple[int, ...]
_Choice = TypeVar("_Choice")

METHODS = {method.name.lower(): method for method in Method}
ROBUST_METHODS = {"optimize": 0, "scale": SCALE_ONLY}
_COMPLEX64 = np.dtype(np.complex64)
_MAX_ROWS = 2**32 - 1


class Options(TypedDict, total=False):
    """The optional keywords of `relayd.solve`."""

    method: MethodName | None
    iterations: int | None
    active: ArrayLike | None
    max_power_watts: ArrayLike | None
    max_slot_power_watts: float | None
    best_effort: bool
    robust_method: RobustMethodName
    ignore_echo: bool
    matrix_format: MatrixFormatName | None
    return_gains: bool


def make_slot(
    terminal1: Terminal,
    terminal2: Terminal,
    relay_noise_watts: ArrayLike,
    method: MethodName | None = None,
    iterations: int | None = None,
    active: ArrayLike | None = None,
    max_power_watts: ArrayLike | None = None,
    max_slot_power_watts: float | None = None,
    best_effort: bool = False,
    robust_method: RobustMethodName = "optimize",
    ignore_echo: bool = False,
    matrix_format: MatrixFormatName | None = None,
    return_gains: bool = False,
) -> tuple[Slot, Shape]:
    """Return the slot, and the leading axes that its rows came from."""
    channel1, channel2, channel_format = _channels(terminal1, terminal2)
    row_axes = 2 if channel_format is Format.CI16 else 1
    row_shape, shape = channel1.shape[-row_axes:], channel1.shape[:-row_axes]
    if channel2.shape != channel1.shape:
        _check_same_antennas(row_shape[0], channel2.shape[-row_axes])
        shape = _broadcast("terminal2.channel", channel2.shape[:-row_axes], shape)
    check_antennas("the channels' antenna count", row_shape[0])

    values: list[Any] = [
        *_terminal_values(terminal1),
        *_terminal_values(terminal2),
        relay_noise_watts,
        NO_LIMIT if max_power_watts is None else max_power_watts,
    ]
    varying = {}
    for column, value in enumerate(values):
        if type(value) is not float and not (type(value) is int and abs(value) < 2**63):
            array = _numbers(COLUMNS[column].name, value, "iuf")
            if array.ndim:
                shape = _broadcast(COLUMNS[column].name, array.shape, shape)
            if array.size == 1:
                values[column] = float(array.item())
            else:
                values[column], varying[column] = 0.0, array

    flags = _choose("robust_method", robust_method, ROBUST_METHODS)
    flags |= BEST_EFFORT if best_effort else 0
    flags |= IGNORE_ECHO if ignore_echo else 0
    flags |= RETURN_GAINS if return_gains else 0
    mask = b""
    if active is not None:
        array = _numbers("active", active, "biuf")
        shape = _broadcast("active", array.shape, shape)
        mask = _spread(array != 0, shape).tobytes()
        flags |= HAS_ACTIVE

    rows = math.prod(shape)
    if rows > _MAX_ROWS:
        raise ValueError(f"the arguments broadcast to {rows} rows; the most is {_MAX_ROWS}")
    row_values, per_row = np.empty((COLUMN_COUNT, rows)) if varying else NO_ROW_VALUES, 0
    for column, array in varying.items():
        row_values[column].reshape(shape)[...] = array
        per_row |= 1 << column

    slot = Slot(
        rows,
        row_shape[0],
        channel_format,
        default_matrix_format(channel_format)
        if matrix_format is None
        else _choose("matrix_format", matrix_format, MATRIX_FORMATS),
        UNSET_METHOD if method is None else _choose("method", method, METHODS),
        UNSET_ITERATIONS if iterations is None else check_iterations("iterations", iterations),
        flags,
        per_row,
        values,
        NO_LIMIT if max_slot_power_watts is None else _slot_limit(max_slot_power_watts),
        row_values,
        _spread(channel1, shape + row_shape),
        _spread(channel2, shape + row_shape),
        mask,
    )
    return slot, shape


# Python names the function when it rejects a keyword, and users know this one as `solve`.
make_slot.__qualname__ = "solve"


def default_matrix_format(channel_format: Format) -> Format:
    return Format.CF32 if channel_format is Format.CF32 else Format.CF64


def check_antennas(name: str, antennas: int) -> None:
    if not 1 <= antennas <= MAX_ANTENNAS:
        raise ValueError(f"{name} must be 1 to {MAX_ANTENNAS}, not {antennas}")


def check_iterations(name: str, iterations: int) -> int:
    if not isinstance(iterations, int | np.integer) or not 0 <= iterations <= MAX_ITERATIONS:
        raise ValueError(f"{name} must be an integer, 0 to {MAX_ITERATIONS}, not {iterations!r}")
    return operator.index(iterations)


def _check_same_antennas(antennas1: int, antennas2: int) -> None:
    if antennas1 != antennas2:
        raise ValueError(
            f"terminal1.channel has {antennas1} antennas but terminal2.channel has {antennas2}"
        )


def _terminal_values(terminal: Terminal) -> tuple[ArrayLike, ...]:
    scale = terminal.channel_scale
    return (
        terminal.tx_power_watts,
        terminal.noise_watts,
        terminal.sinr_target_db,
        terminal.csi_error,
        1.0 if scale is None else scale,
    )


def _channels(
    terminal1: Terminal, terminal2: Terminal
) -> tuple[NDArray[Any], NDArray[Any], Format]:
    """Both channels in one native format."""
    if not (isinstance(terminal1, Terminal) and isinstance(terminal2, Terminal)):
        raise ValueError("terminal1 and terminal2 must each be a relayd.Terminal")
    if terminal1.channel_scale is not None or terminal2.channel_scale is not None:
        return _pairs("terminal1", terminal1), _pairs("terminal2", terminal2), Format.CI16
    first = _gains("terminal1.channel", terminal1.channel)
    second = _gains("terminal2.channel", terminal2.channel)
    if first.dtype.char == second.dtype.char == _COMPLEX64.char:
        return np.asarray(first, _COMPLEX64), np.asarray(second, _COMPLEX64), Format.CF32
    return np.asarray(first, np.complex128), np.asarray(second, np.complex128), Format.CF64


def _gains(name: str, channel: ArrayLike) -> NDArray[Any]:
    array = _numbers(name, channel, "biufc")
    if array.ndim == 0:
        raise ValueError(f"{name} must have shape (..., antennas), but is a single number")
    return array


def _pairs(name: str, terminal: Terminal) -> NDArray[np.int16]:
    if terminal.channel_scale is None:
        raise ValueError(f"{name}.channel_scale is missing: give it for both terminals or neither")
    array = _numbers(f"{name}.channel", terminal.channel, "biufc")
    if array.ndim < 2 or array.shape[-1] != 2 or array.dtype.kind not in "iu":
        raise ValueError(
            f"with channel_scale, {name}.channel must hold integer pairs with shape "
            f"(..., antennas, 2), not {array.dtype} with shape {array.shape}"
        )
    pairs = np.asarray(array, np.int16)
    if pairs is not array and not np.array_equal(pairs, array):
        raise ValueError(f"{name}.channel holds values that do not fit in 16 bits")
    return pairs


def _numbers(name: str, value: Any, kinds: str) -> NDArray[Any]:
    """`value` as an array whose dtype is one of `kinds`."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in kinds:
            if array.dtype.kind != "O" or any(item is None for item in array.flat):
                raise TypeError(f"it is {value!r}" if array.ndim == 0 else f"it has {array.dtype}")
            array = array.astype(np.complex128 if "c" in kinds else np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise ValueError(f"{name} must hold {wanted}: {error}") from None
    if isinstance(value, np.ma.MaskedArray):
        # A masked entry is unknown: its row must not be solved from whatever lies beneath.
        return np.where(np.ma.getmaskarray(value), 0 if name == "active" else np.nan, array)
    return array


def _slot_limit(limit: float) -> float:
    array = _numbers("max_slot_power_watts", limit, "iuf")
    if array.ndim:
        raise ValueError(f"max_slot_power_watts must be one number, not shape {array.shape}")
    return float(array)


def _choose(name: str, choice: str, choices: Mapping[str, _Choice]) -> _Choice:
    try:
        return choices[choice]
    except (KeyError, TypeError):
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {choice!r}") from None


def _broadcast(name: str, own: Shape, shape: Shape) -> Shape:
    try:
        return shape if own == shape else np.broadcast_shapes(own, shape)
    except ValueError:
        raise ValueError(
            f"{name} gives rows of shape {own}, which does not broadcast against {shape}"
        ) from None


def _spread(array: NDArray[Any], shape: Shape) -> NDArray[Any]:
    return np.ascontiguousarray(array if array.shape == shape else np.broadcast_to(array, shape))
