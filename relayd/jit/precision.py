"""Change vectors of rows, or named tuples of them, between double and single precision.

The arithmetic in `vectors` takes either, so one source serves both. It cannot mix them.
"""

from collections.abc import Callable
from typing import Any

from numba import types

from relayd.jit.llvm import FLOATS, SINGLES, Builder, Definition, Value, Values, primitive, vector
from relayd.jit.numba_internals import Context, Signature


def _conversion(target: Any, instruction: str) -> Callable[..., Any]:
    def converted_type(source: Any) -> Any:
        if source not in (FLOATS, SINGLES):
            members = [converted_type(member) for member in source]
            return types.BaseTuple.from_types(members, source.instance_class)
        return target

    def convert(context: Context, builder: Builder, value: Value, source: Any) -> Value:
        if source in (FLOATS, SINGLES):
            return getattr(builder, instruction)(value, vector(target.element))
        members = [
            convert(context, builder, builder.extract_value(value, index), member)
            for index, member in enumerate(source)
        ]
        return context.make_tuple(builder, converted_type(source), members)

    @primitive
    def conversion(_typing: object, source: Any) -> Definition:
        def emit(context: Context, builder: Builder, _: Signature, values: Values) -> Value:
            return convert(context, builder, values[0], source)

        return converted_type(source)(source), emit

    return conversion


to_single = _conversion(SINGLES, "fptrunc")
to_double = _conversion(FLOATS, "fpext")
