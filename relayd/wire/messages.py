"""Where the fields of `relayd.model.fields` travel, in either kind of request and of response."""

from relayd.model.fields import Field

# Protobuf's wire types.
VARINT, DOUBLE, SIZED, FLOAT = 0, 1, 2, 5

# Each pair of numbers is in this order: SolveSlot's messages, then Solve's.
SLOT, PAIR = 0, 1
PARTS = {"": (0, 0), "terminal1": (4, 1), "terminal2": (5, 2), "options": (8, 4)}
SEQUENCE_NUMBER = 1
REVISION_NUMBERS = (11, 10)


def part_of(field: Field) -> str:
    """The message that holds the field: the request itself, or one within it."""
    return field.path.rpartition(".")[0]


def varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + varint(value >> 7)


def key_of(number: int, wire_type: int) -> bytes:
    return varint(number << 3 | wire_type)
