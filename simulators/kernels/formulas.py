"""Machine code for a model's expressions, and the way a kernel calls it.

Expressions go straight from their trees to LLVM, which takes milliseconds. The kernels receive the
address of the result, so they are compiled and cached once for every compartment model.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from trajecta.simulators.base import Array
from trajecta.simulators.expressions import Expression, Operation

_DOUBLE = ir.DoubleType()
_ARRAY = _DOUBLE.as_pointer()
_SIGNATURE = ir.FunctionType(ir.VoidType(), [_ARRAY, _ARRAY, _DOUBLE, _ARRAY])

_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_INTRINSICS = {"^": "pow", "abs": "fabs"}


class Formulas:
    """A compiled ``f(counts, params, t, out)``, which lives at `address` as long as this object."""

    def __init__(
        self,
        results: Sequence[Expression],
        *,
        counts: Sequence[str],
        params: Sequence[str],
        definitions: Mapping[str, Expression],
    ) -> None:
        module = ir.Module()
        function = ir.Function(module, _SIGNATURE, "formulas")
        builder = ir.IRBuilder(function.append_basic_block())
        count_array, param_array, time, out = function.args

        def element(array: Any, index: int) -> Any:
            return builder.gep(array, [ir.IntType(64)(index)])

        values = {"t": time}
        for array, names in ((count_array, counts), (param_array, params)):
            values |= {name: builder.load(element(array, i)) for i, name in enumerate(names)}
        for name, tree in definitions.items():
            values[name] = _emit(builder, tree, values)
        for index, tree in enumerate(results):
            builder.store(_emit(builder, tree, values), element(out, index))
        builder.ret_void()

        with global_compiler_lock:
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            target = llvm.Target.from_triple(llvm.get_process_triple())
            machine = target.create_target_machine(jit=True)
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(module)), machine)
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address("formulas")


def _emit(builder: Any, tree: Expression, values: Mapping[str, Any]) -> Any:
    if not isinstance(tree, Operation):
        return values[tree] if isinstance(tree, str) else _DOUBLE(tree)
    name = tree.name
    arguments = [_emit(builder, argument, values) for argument in tree.arguments]
    if name in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[name])(*arguments)
    if name in ("<", "<=", ">", ">="):
        return builder.uitofp(builder.fcmp_ordered(name, *arguments), _DOUBLE)
    if name == "if":
        return builder.select(builder.fcmp_ordered("!=", arguments[0], _DOUBLE(0)), *arguments[1:])
    if name in ("min", "max"):
        first = builder.fcmp_ordered("<" if name == "min" else ">", *arguments)
        is_nan = builder.fcmp_unordered("uno", arguments[0], arguments[0])
        return builder.select(builder.or_(first, is_nan), *arguments)
    signature = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(arguments))
    full_name = f"llvm.{_INTRINSICS.get(name, name)}"
    return builder.call(
        builder.module.declare_intrinsic(full_name, [_DOUBLE], signature), arguments
    )


def _apply(typing_context: Any, address: Any, counts: Any, params: Any, t: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def data(index: int) -> Any:
            array = context.make_array(signature.args[index])
            return array(context, builder, arguments[index]).data

        function = builder.inttoptr(arguments[0], _SIGNATURE.as_pointer())
        builder.call(function, [data(1), data(2), arguments[3], data(4)])
        return context.get_dummy_value()

    vector = types.float64[::1]
    return types.void(types.intp, vector, vector, types.float64, vector), generate


apply = cast(Callable[[int, Array, Array, float, Array], None], intrinsic(_apply))
"""In a kernel, ``apply(address, counts, params, t, out)`` runs compiled `Formulas`."""
