"""Check the arguments of `solve`, and flatten them into a slot."""

import math
import warnings
from operator import attrgetter
from typing import Any, Literal, TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayd.model import Terminal, fields
from relayd.model.covariance import in_double_precision
from relayd.model.fields import CF32, CF64, CI16, FIELDS, INDEX, MAX_ANTENNAS, Field
from relayd.model.slot import (
    ANTENNAS,
    CHANNEL1,
    COVARIANCE,
    FORMAT,
    MATRIX_FORMAT,
    Shape,
    Slot,
    default_matrix_format,
)


class Options(TypedDict, total=False):
    """The optional keywords of `relayd.solve`."""

    relay_noise_covariance: ArrayLike | None
    method: Literal["cg", "exact", "mrr_mrt"] | None
    iterations: int | None
    active: ArrayLike | None
    max_power_watts: ArrayLike | None
    max_slot_power_watts: float | None
    max_antenna_power_watts: ArrayLike | None
    slot_policy: Literal["mute", "share", "maximize"] | None
    best_effort: bool
    robust_method: Literal["optimize", "scale", "free_sign"]
    ignore_echo: bool
    matrix_format: Literal["complex64", "complex128", "q15"] | None
    return_gains: bool
    time_limit_seconds: float | None


# The wire and the lane count rows in 32 bits.
_MAX_ROWS = 2**32 - 1
# A larger integer takes the slow way, which reports one that does not fit a float.
_INT64_END = 2**63
# Counted from the warning, through `_channels`, `make_slot` and `solve`.
_CALLER_OF_SOLVE = 5
_DEFAULTS = [field.default for field in FIELDS]
_KEYWORDS = {f.name: i for i, f in enumerate(FIELDS) if f.is_argument and "." not in f.name}
_NUMBERS = {i for i, f in enumerate(FIELDS) if fields.ROW_VALUE <= f.kind <= fields.SLOT_VALUE}
_REPLACED_BY = {field.replaces: field.name for field in FIELDS if field.replaces}
# Each channel's index, field, terminal (0 or 1) and attribute.
_CHANNELS = [
    (index, field, int(field.name.startswith("terminal2")), field.name.partition(".")[2])
    for index, field in enumerate(FIELDS)
    if field.kind == fields.CHANNEL
]
_OWN = [f.name for f in FIELDS if "." in f.name and f.kind != fields.CHANNEL]
_POSITIONAL = [INDEX[name] for name in (*_OWN, "relay_noise_watts")]
_values_of = attrgetter(*dict.fromkeys(name.partition(".")[2] for name in _OWN))
_COMPLEX64 = np.dtype(np.complex64)
_COMPLEX128 = np.dtype(np.complex128)


def make_slot(
    terminal1: Terminal, terminal2: Terminal, relay_noise_watts: ArrayLike | None, **options: Any
) -> tuple[Slot, Shape]:
    """Return the slot, and the leading axes that its rows came from."""
    arrays, channel_format = _channels(terminal1, terminal2)
    row_axes = 2 if channel_format == CI16 else 1
    whole = arrays[CHANNEL1].shape
    shape = whole[:-row_axes]
    antennas = whole[-row_axes]
    # The shape of one row, for each array that must be broadcast over the rows.
    row_shapes: dict[int, Shape] = {}
    for index, channel in arrays.items():
        row_shapes[index] = whole[-row_axes:]
        if channel.shape != whole:
            name = FIELDS[index].name
            own = channel.shape[-row_axes]
            if own != antennas:
                raise ValueError(f"terminal1.channel has {antennas} antennas but {name} has {own}")
            shape = _broadcast(name, channel.shape[:-row_axes], shape)
    check_antennas("the channels' antenna count", antennas)
    _warn_of_columns(shape, antennas)

    values = _DEFAULTS.copy()
    values[ANTENNAS] = antennas
    values[FORMAT] = channel_format
    positional = (*_values_of(terminal1), *_values_of(terminal2), relay_noise_watts)
    given: list[tuple[int, Any]] = [*zip(_POSITIONAL, positional, strict=True)]
    for name, value in options.items():
        if name not in _KEYWORDS:
            raise TypeError(f"solve() got an unexpected keyword argument {name!r}")
        given.append((_KEYWORDS[name], value))
    for index, value in given:
        plain = type(value) is float or (type(value) is int and abs(value) < _INT64_END)
        if plain and index in _NUMBERS:
            values[index] = value
        elif value is not None or _is_needed(FIELDS[index], options):
            field = FIELDS[index]
            if field.kind > fields.SLOT_VALUE:
                values[index] = _integer(field, value)
                continue
            array, row_shape = _array(field, value, antennas)
            if row_shape is not None and array.ndim > len(row_shape):
                shape = _broadcast(field.name, array.shape[: array.ndim - len(row_shape)], shape)
            if index in _NUMBERS and array.size == 1:
                values[index] = array.item()
                continue
            # An array of no rows has no size, so the kernel checks the value in its place.
            arrays[index] = array
            values[index] = 1
            if row_shape is not None:
                row_shapes[index] = row_shape

    rows = math.prod(shape)
    if rows > _MAX_ROWS:
        raise ValueError(f"the arguments broadcast to {rows} rows; the most is {_MAX_ROWS}")
    for index, array in arrays.items():
        if index in row_shapes and array.shape != shape + row_shapes[index]:
            array = np.broadcast_to(array, shape + row_shapes[index])
        arrays[index] = np.ascontiguousarray(array)
    if not rows and COVARIANCE in row_shapes:
        # An array of no rows has no size, so the kernel would take the noise to be missing.
        arrays[COVARIANCE] = np.eye(antennas, dtype=np.complex128)
    matrix_format = int(values[MATRIX_FORMAT]) or default_matrix_format(channel_format)
    return Slot(
        rows=rows, antennas=antennas, matrix_format=matrix_format, values=values, arrays=arrays
    ), shape


def check_antennas(name: str, antennas: int) -> None:
    if not 1 <= antennas <= MAX_ANTENNAS:
        raise ValueError(f"{name} must be 1 to {MAX_ANTENNAS}, not {antennas}")


def _is_needed(field: Field, options: dict[str, Any]) -> bool:
    """Whether None is a mistake. For an option, or a scale, it asks for the default."""
    if "." in field.name:
        return not field.name.endswith("_scale")
    return field.is_required and options.get(_REPLACED_BY.get(field.name, "")) is None


def _integer(field: Field, value: Any) -> int:
    if field.kind == fields.SWITCH:
        return int(bool(value))
    if field.range:
        lowest, highest, rule = field.range
        if isinstance(value, int | np.integer) and lowest <= value <= highest:
            return int(value)
    else:
        if isinstance(value, str) and value in field.choices:
            return field.choices[value].number
        rule = f"one of {', '.join(field.choices)}"
    raise ValueError(f"{field.name} must be {rule}, not {value!r}")


def _array(field: Field, value: Any, antennas: int) -> tuple[NDArray[Any], Shape | None]:
    """The value in its native type, and the shape of one row, unless it serves every row."""
    if field.kind == fields.ROW_BYTE:
        return np.asarray(_numbers(field.name, value, "biuf", masked=0) != 0), ()
    if field.kind == fields.MATRIX:
        array = _numbers(field.name, value, "iufc")
        square = (antennas, antennas)
        if array.shape[-2:] != square:
            wanted = f"(..., {antennas}, {antennas})"
            raise ValueError(f"{field.name} must have shape {wanted}, not {array.shape}")
        return in_double_precision(array), square if array.ndim > 2 else None
    array = np.asarray(_numbers(field.name, value, "iuf"), np.float64)
    if field.kind == fields.ROW_VALUE:
        return array, ()
    for_antennas = field.kind == fields.ANTENNA_VALUE
    if array.ndim and not (for_antennas and array.shape in ((1,), (antennas,))):
        others = f", or one for each of {antennas} antennas" if for_antennas else ""
        raise ValueError(f"{field.name} must be one number{others}, not shape {array.shape}")
    return array, None


def _channels(*terminals: Terminal) -> tuple[dict[int, NDArray[Any]], int]:
    """Every channel that is given, all in one native format."""
    first, second = terminals
    if not (isinstance(first, Terminal) and isinstance(second, Terminal)):
        raise ValueError("terminal1 and terminal2 must each be a relayd.Terminal")
    scaled = first.channel_scale is not None or second.channel_scale is not None
    arrays = {}
    is_single = True
    for index, field, terminal, attribute in _CHANNELS:
        channel = getattr(terminals[terminal], attribute)
        if channel is None and not field.is_required:
            continue
        array = _numbers(field.name, channel, "biufc")
        if scaled:
            array = _pairs(field.name, array, terminals[terminal])
        elif array.ndim == 0:
            raise ValueError(
                f"{field.name} must have shape (..., antennas), but is a single number"
            )
        elif array.dtype.kind != "c":
            _warn_of_pairs(field.name, array)
        arrays[index] = array
        is_single = is_single and array.dtype.char == "F"
    if scaled:
        return arrays, CI16
    for index, array in arrays.items():
        arrays[index] = np.asarray(array, _COMPLEX64 if is_single else _COMPLEX128)
    return arrays, CF32 if is_single else CF64


def _warn_of_pairs(name: str, array: NDArray[Any]) -> None:
    """Real numbers in twos are valid gains of two antennas, but far more often raw samples."""
    # A plain matrix such as [[1, 0], [0, 1]] is left in peace, unless it has a sample's type.
    least_axes = 2 if array.dtype.char == "h" else 3
    if array.shape[-1] != 2 or array.ndim < least_axes:
        return
    cure = "give channel_scale" if array.dtype.kind in "iu" else "pass `pairs @ [1, 1j]`"
    warnings.warn(
        f"{name} is {array.dtype.name} with shape {array.shape} and has no channel_scale, so it is "
        f"solved as real gains of 2 antennas; if it holds (real, imaginary) pairs, {cure}, and "
        "otherwise make it complex",
        stacklevel=_CALLER_OF_SOLVE,
    )


def _warn_of_columns(shape: Shape, antennas: int) -> None:
    """A column vector is valid as rows of one antenna, but more often meant as one row."""
    if antennas == 1 and shape and shape[-1] > 1 and 0 < math.prod(shape) <= MAX_ANTENNAS:
        warnings.warn(
            f"the channels are solved as {math.prod(shape)} rows of 1 antenna; if they are column "
            f"vectors of {shape[-1]} antennas, remove their axis of length 1, and otherwise add "
            "a second one beside it",
            stacklevel=_CALLER_OF_SOLVE - 1,
        )


def _pairs(name: str, array: NDArray[Any], terminal: Terminal) -> NDArray[np.int16]:
    if terminal.channel_scale is None:
        raise ValueError(missing_scale(name.partition(".")[0]))
    if array.ndim < 2 or array.shape[-1] != 2 or array.dtype.kind not in "iu":
        raise ValueError(
            f"with channel_scale, {name} must hold integer pairs with shape "
            f"(..., antennas, 2), not {array.dtype} with shape {array.shape}"
        )
    pairs = np.asarray(array, np.int16)
    if pairs is not array and not np.array_equal(pairs, array):
        raise ValueError(f"{name} holds values that do not fit in 16 bits")
    return pairs


def missing_scale(terminal: str) -> str:
    return f"{terminal}.channel_scale is missing: give it for both terminals or neither"


def _numbers(name: str, value: Any, kinds: str, masked: float = np.nan) -> NDArray[Any]:
    """`value` as an array whose dtype is one of `kinds`."""
    if type(value) is np.ndarray and value.dtype.kind in kinds:
        return value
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
        return np.where(np.ma.getmaskarray(value), masked, array)
    return array


def _broadcast(name: str, own: Shape, shape: Shape) -> Shape:
    try:
        return shape if own == shape else np.broadcast_shapes(own, shape)
    except ValueError:
        raise ValueError(
            f"{name} gives rows of shape {own}, which does not broadcast against {shape}"
        ) from None
