"""Compile a helper only as far as its callers need it.

Numba optimises every function together with all that it calls, and makes machine code for it.
A helper is only ever linked into an entry point, where all of that is done again.
"""

from typing import Any

from numba.core import codegen, compiler


class _Fragment(codegen.JITCodeLibrary):
    attribute = ""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add(self.attribute)
        super().add_ir_module(module)  # type: ignore[no-untyped-call]

    def _optimize_final_module(self) -> None:
        """Left to the entry point."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


def pipeline(attribute: str) -> type:
    """A Numba pipeline whose functions get LLVM's `attribute`, and no machine code of their own."""

    class Pipeline(compiler.Compiler):
        def compile_extra(self, function: Any) -> Any:
            state, name = self.state, function.__qualname__
            state.library = _Fragment(state.targetctx.codegen(), name)  # type: ignore[no-untyped-call]
            state.library.attribute, state.flags.no_compile = attribute, True
            result = super().compile_extra(function)  # type: ignore[no-untyped-call]
            # Numba knows a callee by its entry point: any unique built-in, as nobody calls it.
            key = object().__sizeof__
            state.targetctx.insert_user_function(key, result.fndesc, [result.library])
            return result._replace(entry_point=key)

    return Pipeline
