"""Everything that relayd takes from llvmlite beyond its documented interface.

tests/solver/test_internals.py names each part that is used here.
"""

from llvmlite import ir

# Every function that Numba compiles has a name that starts with this, and no C function does.
_MANGLED_PREFIX = "_ZN"


def factors_of(value: ir.Value) -> tuple[ir.Value, ir.Value] | None:
    """The two operands, if `value` is the result of a floating-point multiplication."""
    if isinstance(value, ir.Instruction) and value.opname == "fmul":
        first, second = value.operands
        return first, second
    return None


def remove_zeroing_of_results(function: ir.Function) -> None:
    """Numba clears the room for a callee's result, its first argument, which the callee then fills.

    For a record of vectors that is kilobytes at every call, and LLVM cannot tell that it is idle.
    """
    results = {
        id(call.args[0])
        for block in function.blocks
        for call in block.instructions
        if isinstance(call, ir.CallInstr)
        and isinstance(call.callee, ir.Function)
        and call.callee.name.startswith(_MANGLED_PREFIX)
    }
    for block in function.blocks:
        block.instructions[:] = [
            each
            for each in block.instructions
            if not (isinstance(each, ir.StoreInstr) and id(each.operands[1]) in results)
        ]
