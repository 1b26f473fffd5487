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
