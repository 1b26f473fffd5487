"""The Options message, which every solving RPC shares."""

from relayd.model.arguments import check_iterations, default_matrix_format
from relayd.model.slot import (
    BEST_EFFORT,
    IGNORE_ECHO,
    RETURN_GAINS,
    SCALE_ONLY,
    UNSET_ITERATIONS,
    UNSET_METHOD,
    Format,
    Method,
    Slot,
)
from relayd.v1 import beamforming_pb2 as pb

# The matrix format, method, iterations and flags, in the order that Slot has them.
Choices = tuple[Format, int, int, int]

_METHODS = {UNSET_METHOD, *Method}
_MATRIX_FORMATS = {f.value: f for f in (Format.CF32, Format.CF64, Format.Q15)}
_ROBUST_FLAGS: dict[int, int] = {
    pb.ROBUST_METHOD_UNSPECIFIED: 0,
    pb.ROBUST_METHOD_OPTIMIZE: 0,
    pb.ROBUST_METHOD_SCALE: SCALE_ONLY,
}
_DEFAULTS = {f: (default_matrix_format(f), UNSET_METHOD, UNSET_ITERATIONS, 0) for f in Format}


def decode_options(
    request: pb.SolveRequest | pb.SolveSlotRequest, channel_format: Format
) -> Choices:
    matrix_format, method, iterations, _ = defaults = _DEFAULTS[channel_format]
    if not request.HasField("options"):
        return defaults
    options = request.options
    method = options.method
    if method not in _METHODS:
        raise ValueError(f"options.method must be CG, EXACT or MRR_MRT, not {method}")
    if options.HasField("iterations"):
        iterations = check_iterations("options.iterations", options.iterations)
    if chosen := options.matrix_format:
        if chosen not in _MATRIX_FORMATS:
            raise ValueError(
                f"options.matrix_format must be CF32, CF64 or Q15, not {format_name(chosen)}"
            )
        matrix_format = _MATRIX_FORMATS[chosen]
    flags = _ROBUST_FLAGS.get(options.robust_method)
    if flags is None:
        raise ValueError(
            f"options.robust_method must be OPTIMIZE or SCALE, not {options.robust_method}"
        )
    flags |= BEST_EFFORT if options.best_effort else 0
    flags |= IGNORE_ECHO if options.ignore_echo else 0
    flags |= RETURN_GAINS if options.return_gains else 0
    return matrix_format, method, iterations, flags


def encode_options(slot: Slot, request: pb.SolveSlotRequest) -> None:
    """Set only what differs from the defaults, so that a plain request has no options to decode."""
    if slot.matrix_format is not default_matrix_format(slot.channel_format):
        request.options.matrix_format = slot.matrix_format  # type: ignore[assignment]
    if slot.method != UNSET_METHOD:
        request.options.method = slot.method  # type: ignore[assignment]
    if slot.iterations != UNSET_ITERATIONS:
        request.options.iterations = slot.iterations
    if slot.flags & SCALE_ONLY:
        request.options.robust_method = pb.ROBUST_METHOD_SCALE
    if slot.flags & BEST_EFFORT:
        request.options.best_effort = True
    if slot.flags & IGNORE_ECHO:
        request.options.ignore_echo = True
    if slot.flags & RETURN_GAINS:
        request.options.return_gains = True


def format_name(number: int) -> str:
    known = {0: "UNSPECIFIED"} | {f.value: f.name for f in Format}
    return known.get(number, str(number))
