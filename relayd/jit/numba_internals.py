"""Everything that relayd takes from Numba beyond its public interface.

No other module imports a private part of `numba.core`. tests/solver/test_internals.py names each
one that is used here, so an upgrade that removes one, or stops calling an override, fails by name.
"""

import hashlib
import pickle
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from llvmlite import ir
from llvmlite.binding import Linkage, ModuleRef
from numba import types
from numba.core import cgutils, codegen, compiler, config, serialize, sigutils
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.typing import templates

from relayd.jit.llvmlite_internals import remove_zeroing_of_results

Context = BaseContext  # turns Numba's types into LLVM's
Signature = templates.Signature

NO_REFERENCE_COUNTS = {"_nrt": False}


def setting(name: str) -> Any:
    """The value that Numba took from the variable NUMBA_`name`, or its default."""
    return getattr(config, name)


def host_cpu_features() -> str:
    return str(codegen.get_host_cpu_features())


def stack_slot(builder: ir.IRBuilder, element: ir.Type, count: int | None = None) -> ir.Value:
    """Room on the stack, which is taken once however often a loop passes here."""
    return cgutils.alloca_once(builder, element, count)


def declare(builder: ir.IRBuilder, signature: ir.FunctionType, name: str) -> ir.Function:
    return cgutils.get_or_insert_function(builder.module, signature, name)


def array_data(
    context: Context, builder: ir.IRBuilder, array_type: types.Type, array: ir.Value
) -> ir.Value:
    """A pointer to the contents of an array or of `bytes`."""
    return context.make_array(array_type)(context, builder, array).data


class Fragment(codegen.JITCodeLibrary):
    """A helper's code, compiled only as far as its callers need it.

    Numba copies into every function all that it calls, optimises that, and makes machine code.
    A helper is only ever linked into an entry point, where all of that is done again.
    """

    attribute = ""
    callees: tuple["Fragment", ...] = ()

    def add_linking_library(self, library: codegen.CodeLibrary) -> None:
        if isinstance(library, Fragment):
            self.callees += (library,)
        else:
            super().add_linking_library(library)  # type: ignore[no-untyped-call]

    def _own_module(self) -> ModuleRef:
        return super()._get_module_for_linking()  # type: ignore[no-untyped-call]

    def _callees_first(self, found: dict["Fragment", None]) -> list["Fragment"]:
        for callee in self.callees:
            if callee not in found:
                callee._callees_first(found)
        found[self] = None
        return list(found)

    def _get_module_for_linking(self) -> ModuleRef:
        """With all that it calls. Linking takes only the functions that are already called for."""
        module = self._own_module().clone()
        for fragment in reversed(self._callees_first({})[:-1]):
            module.link_in(fragment._own_module(), preserve=True)
        return module

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add(self.attribute)
                remove_zeroing_of_results(function)
        super().add_ir_module(module)  # type: ignore[no-untyped-call]

    def _optimize_final_module(self) -> None:
        """Left to the entry point."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


def fragment_pipeline(attribute: str) -> type:
    """A Numba pipeline whose functions get LLVM's `attribute`, and no machine code of their own."""

    class Pipeline(compiler.Compiler):
        def compile_extra(self, function: Callable[..., Any]) -> Any:
            state = self.state
            state.library = Fragment(state.targetctx.codegen(), function.__qualname__)  # type: ignore[no-untyped-call]
            state.library.attribute = attribute
            state.flags.no_compile = True
            result = super().compile_extra(function)  # type: ignore[no-untyped-call]
            # Numba knows a callee by its entry point: any unique built-in, as nobody calls it.
            key = object().__sizeof__
            state.targetctx.insert_user_function(key, result.fndesc, [result.library])
            return result._replace(entry_point=key)

    return Pipeline


class EntryPoint(codegen.JITCodeLibrary):
    """A function with all its helpers, which nothing else may call.

    Told that, LLVM drops the arguments that a helper never reads, and the checks for exceptions.
    """

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
                # Code that is compiled later finds helpers by name, and must not get this copy.
                function.name += ".internal"
        super()._optimize_final_module()  # type: ignore[no-untyped-call]


class _EntryPointPipeline(compiler.Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        library = EntryPoint(self.state.targetctx.codegen(), function.__qualname__)  # type: ignore[no-untyped-call]
        library.enable_object_caching()  # type: ignore[no-untyped-call]
        self.state.library = library
        return super().compile_extra(function)  # type: ignore[no-untyped-call]


class Entries(Protocol):
    """Where compiled functions are kept, as bytes by name."""

    def load(self, name: str) -> bytes | None: ...

    def save(self, name: str, entry: bytes) -> None: ...


class FunctionCache(NullCache):
    """Takes the place of Numba's own cache for one function."""

    def __init__(self, function: Callable[..., Any], entries: Entries) -> None:
        self._entries = entries
        self._name = f"{function.__module__}.{function.__qualname__}"
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        self._variant = serialize.dumps(closure)

    def _entry_name(self, signature: object) -> str:
        digest = hashlib.sha256(repr((self._variant, str(signature))).encode())
        return f"{self._name}-{digest.hexdigest()[:16]}"

    def load_overload(self, sig: object, target_context: Context) -> Any:
        target_context.refresh()
        entry = self._entries.load(self._entry_name(sig))
        if not entry:
            return None
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(entry))

    def save_overload(self, sig: object, cres: Any) -> None:
        if cres.library.has_dynamic_globals:
            raise TypeError(f"{self._name} holds an address that no other process could use")
        self._entries.save(self._entry_name(sig), serialize.dumps(cres._reduce()))


def compile_callback(
    function: Callable[..., Any], signature: object, options: dict[str, Any], entries: Entries
) -> CFunc:
    """What `cfunc` makes of `function`, kept in `entries`."""
    normalised = sigutils.normalize_signature(signature)
    callback: Any = CFunc(function, normalised, {}, options, _EntryPointPipeline)
    callback._cache = FunctionCache(function, entries)
    callback.compile()
    return callback  # type: ignore[no-any-return]


def compile_dispatcher(dispatcher: Any, signatures: Sequence[object], entries: Entries) -> None:
    """Compile what `njit` returned for these signatures and no others, kept in `entries`."""
    dispatcher._cache = FunctionCache(dispatcher.py_func, entries)
    for signature in signatures:
        dispatcher.compile(signature)
    dispatcher.disable_compile()
