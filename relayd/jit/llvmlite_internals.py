"""Everything that relayd takes from llvmlite beyond its documented interface.

tests/solver/test_internals.py names each part that is used here.
"""

from llvmlite import ir


def factors_of(value: ir.Value) -> tuple[ir.Value, ir.Value] | None:
    """The two operands, if `value` is the result of a floating-point multiplication."""
    if isinstance(value, ir.Instruction) and value.opname == "fmul":
        first, second = value.operands
        return first, second
    return None
