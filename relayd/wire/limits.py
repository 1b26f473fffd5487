"""How large a request and its response may be."""

from relayd.model.slot import RETURN_GAINS, SAMPLE_BYTES, Slot

MIB = 2**20
MAX_ROWS = 65536
MAX_REQUEST_BYTES = 16 * MIB
MAX_RESPONSE_BYTES = 32 * MIB
# A decoded Complex is many times its size on the wire, so Solve has a limit of its own.
MAX_PAIR_REQUEST_BYTES = 64 * 1024
# A larger response is made only if the daemon has the memory to spare.
LARGE_RESPONSE_BYTES = MIB

_FIGURE_BYTES = 1 + 5 * 4
_GAINS_BYTES = 4 * 16
_FRAMING_BYTES = 128


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"the channels hold {rows} rows; the most in one request is {MAX_ROWS}")


def check_response_size(slot: Slot) -> int:
    """Return an upper bound on the bytes of the slot's response."""
    row = slot.antennas**2 * SAMPLE_BYTES[slot.matrix_format] + _FIGURE_BYTES
    if slot.flags & RETURN_GAINS:
        row += _GAINS_BYTES
    size = slot.rows * row + _FRAMING_BYTES
    if size > MAX_RESPONSE_BYTES:
        most = (MAX_RESPONSE_BYTES - _FRAMING_BYTES) // row
        raise ValueError(
            f"the response to {slot.rows} rows of {slot.antennas} antennas would pass the limit of "
            f"{MAX_RESPONSE_BYTES // MIB} MiB; send at most {most} rows, "
            "or choose a smaller matrix format"
        )
    return size
