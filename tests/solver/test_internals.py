"""The private parts of Numba and llvmlite that relayd uses. Each fails here by name if it goes."""

import ast
import pkgutil
import re

import pytest
from llvmlite import ir
from numba import cfunc, njit

from relayd.jit import numba_internals
from relayd.jit.llvm import F64, KERNEL_OPTIONS, WIDTH, inlined, not_inlined
from relayd.jit.llvmlite_internals import factors_of, remove_zeroing_of_results
from relayd.jit.vectors import full, sum_rows
from tests.support.needs import ROOT

NUMBA_NAMES = (
    "base:BaseContext.insert_user_function",
    "base:BaseContext.make_array",
    "base:BaseContext.refresh",
    "caching:NullCache.load_overload",
    "caching:NullCache.save_overload",
    "ccallback:CFunc.compile",
    "cgutils:alloca_once",
    "cgutils:get_or_insert_function",
    "codegen:JITCodeLibrary._finalize_final_module",
    "codegen:JITCodeLibrary._get_module_for_linking",
    "codegen:JITCodeLibrary._optimize_final_module",
    "codegen:JITCodeLibrary.add_ir_module",
    "codegen:JITCodeLibrary.has_dynamic_globals",
    "codegen:JITCodeLibrary.add_linking_library",
    "codegen:JITCodeLibrary.enable_object_caching",
    "codegen:get_host_cpu_features",
    "compiler:CompileResult._rebuild",
    "compiler:CompileResult._reduce",
    "compiler:CompileResult.entry_point",
    "compiler:Compiler.compile_extra",
    "compiler:Flags.no_compile",
    "config:BOUNDSCHECK",
    "config:CPU_FEATURES",
    "config:CPU_NAME",
    "config:DISABLE_JIT",
    "config:OPT",
    "cpu:CPUTargetOptions._nrt",
    "serialize:dumps",
    "sigutils:normalize_signature",
)


@pytest.mark.parametrize("name", NUMBA_NAMES)
def test_numba_still_has(name):
    # Raises ImportError or AttributeError if it has gone.
    pkgutil.resolve_name(f"numba.core.{name}")


@pytest.mark.parametrize(
    "method",
    [
        "add_ir_module",
        "add_linking_library",
        "_get_module_for_linking",
        "_optimize_final_module",
        "_finalize_final_module",
    ],
)
def test_numba_still_calls_the_override_of(method, monkeypatch):
    """An override that is no longer called would only make compiling several times slower."""
    override = getattr(numba_internals.Fragment, method)
    callers = []

    def record(library, *arguments):
        callers.append(library.name)
        return override(library, *arguments)

    monkeypatch.setattr(numba_internals.Fragment, method, record)

    @inlined
    def helper(value):
        return sum_rows(vector_of(value))

    assert njit(**KERNEL_OPTIONS)(lambda value: helper(value))(1.0) == WIDTH
    assert helper.__qualname__ in callers


class Entries(dict):
    load = dict.get
    save = dict.__setitem__


@pytest.mark.parametrize("decorator", [njit, cfunc])
def test_numba_still_saves_and_loads_through_the_attribute_named_cache(decorator):
    def compile_with(entries, function):
        if decorator is cfunc:
            return numba_internals.compile_callback(function, "int64()", {}, entries).ctypes
        numba_internals.compile_dispatcher(dispatcher := njit(function), ["int64()"], entries)
        return dispatcher

    # One line gives both functions one entry, so the second must get the first one's code.
    entries = Entries()
    functions = (lambda: 1, lambda: 2)
    assert [compile_with(entries, function)() for function in functions] == [1, 1]


@not_inlined
def vector_of(value):
    return full(value)


def test_llvmlite_still_shows_the_stores_that_clear_a_callees_result(monkeypatch):
    """Without this and the next, results would stay right but come a tenth later."""
    cleared = []

    def record(function):
        before = str(function).count("store <")
        remove_zeroing_of_results(function)
        cleared.append(before - str(function).count("store <"))

    monkeypatch.setattr(numba_internals, "remove_zeroing_of_results", record)
    caller = inlined(lambda value: sum_rows(vector_of(value)))
    assert njit(**KERNEL_OPTIONS)(lambda value: caller(value))(2.0) == 2.0 * WIDTH
    assert max(cleared) > 0


def test_numba_still_links_helpers_into_final_module_where_they_can_be_made_internal():
    callback = numba_internals.compile_callback(
        lambda value: sum_rows(vector_of(value)), "float64(float64)", {}, Entries()
    )
    assert callback.ctypes(2.0) == 2.0 * WIDTH
    assert re.search(r"^define internal .*vector_of", callback.inspect_llvm(), re.MULTILINE)


@not_inlined
def product(factor, value):
    return sum_rows(full(value) * factor)


@inlined
def scaled(factor, value):
    return product(factor, value)


def test_later_code_does_not_get_a_helper_that_was_fitted_to_an_entry_point():
    callback = numba_internals.compile_callback(
        lambda value: scaled(2.0, value), "float64(float64)", {}, Entries()
    )
    assert callback.ctypes(1.0) == 2.0 * WIDTH
    assert njit(**KERNEL_OPTIONS)(lambda value: scaled(3.0, value))(1.0) == 3.0 * WIDTH


def test_llvmlite_still_gives_an_instructions_opname_and_operands():
    function = ir.Function(ir.Module(), ir.FunctionType(F64, [F64, F64]), "function")
    builder = ir.IRBuilder(function.append_basic_block())
    a, b = function.args
    assert factors_of(builder.fmul(a, b)) == (a, b)
    assert factors_of(builder.fadd(a, b)) is None
    assert factors_of(a) is None


def test_numba_still_hands_a_product_straight_to_the_sum_that_fuses_it():
    """If it went through memory, results would stay right but change in their last bits."""

    @njit(**KERNEL_OPTIONS)
    def multiply_add(a, b, c):
        product = full(a) * b
        return sum_rows(product + c)

    multiply_add.compile("float64(float64, float64, float64)")
    assert "llvm.fmuladd" in multiply_add.inspect_llvm(multiply_add.signatures[0])


def test_only_one_module_imports_numbas_private_parts():
    public = "from numba.core import types"  # the same module as numba.types
    importers = {
        path.name
        for path in ROOT.glob("relayd/**/*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
        and "numba.core" in ast.unparse(node)
        and ast.unparse(node) != public
    }
    assert importers == {"numba_internals.py"}
