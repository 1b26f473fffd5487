"""How large a request and its response may be."""

from relayd.model import fields
from relayd.model.slot import Slot, array_bytes, sample_bytes

MIB = 2**20
MAX_ROWS = 65536
MAX_REQUEST_BYTES = 16 * MIB
MAX_RESPONSE_BYTES = 32 * MIB
# A decoded Complex is many times its size on the wire, so Solve has a limit of its own.
MAX_PAIR_REQUEST_BYTES = 128 * 1024
# A larger response is made only if the daemon has the memory to spare.
LARGE_RESPONSE_BYTES = MIB

# A row's five float32 figures, and more than the keys and lengths of a response can take.
_FIGURE_BYTES = 5 * 4
_FRAMING_BYTES = 128


def too_many_rows(rows: int) -> ValueError:
    return ValueError(f"the channels hold {rows} rows; the most in one request is {MAX_ROWS}")


def check_response_size(slot: Slot) -> None:
    row_bytes = _FIGURE_BYTES
    room = MAX_RESPONSE_BYTES - _FRAMING_BYTES
    matrix_format = slot.matrix_format
    for _, output in slot.outputs():
        size = array_bytes(output.kind, 1, slot.antennas, sample_bytes(matrix_format))
        row_bytes += size if output.kind < fields.ROW_VALUE else 0
        room -= size if output.kind > fields.ROW_VALUE else 0
    if slot.rows * row_bytes > room:
        raise ValueError(
            f"the response to {slot.rows} rows of {slot.antennas} antennas would pass the limit of "
            f"{MAX_RESPONSE_BYTES // MIB} MiB; send at most {room // row_bytes} rows, "
            "or choose a smaller matrix format"
        )
