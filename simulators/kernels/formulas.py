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
from numba.extending import intrinsic

from trajecta.simulators.base import Array
from trajecta.simulators.expressions import Expression, Operation
from trajecta.simulators.kernels.jit import cpu_features
from trajecta.simulators.kernels.numba_internals import array_data, compiler_lock

DOUBLE, INTEGER = ir.DoubleType(), ir.IntType(64)
_ARRAY = DOUBLE.as_pointer()
_SIGNATURE = ir.FunctionType(ir.VoidType(), [_ARRAY, _ARRAY, DOUBLE, _ARRAY])

_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_INTRINSICS = {"^": "pow", "abs": "fabs"}


class Routine:
    """A function ``f(counts, params, t, out)`` in the making, over a model's names."""

    def __init__(
        self, counts: Sequence[str], params: Sequence[str], definitions: Mapping[str, Expression]
    ) -> None:
        function = ir.Function(ir.Module(), _SIGNATURE, "routine")
        self.builder: Any = ir.IRBuilder(function.append_basic_block())
        self.counts, param_array, time, self.out = function.args
        self._definitions = definitions
        self.values: dict[str, Any] = {"t": time}
        for array, names in ((self.counts, counts), (param_array, params)):
            self.values |= {name: self.load(array, i) for i, name in enumerate(names)}

    def load(self, array: Any, index: int) -> Any:
        return self.builder.load(self.builder.gep(array, [INTEGER(index)]))

    def store(self, array: Any, index: int, value: Any) -> None:
        self.builder.store(value, self.builder.gep(array, [INTEGER(index)]))

    def evaluate(
        self, trees: Sequence[Expression], given: Mapping[str, Any] | None = None
    ) -> list[Any]:
        """Emit some expressions, with ``given`` in place of the values that the call began with."""
        values = {**self.values, **(given or {})}
        for name, tree in self._definitions.items():
            values[name] = _emit(self.builder, tree, values)
        return [_emit(self.builder, tree, values) for tree in trees]

    def finish(self) -> int:
        """Compile. The address is good for as long as this object lives."""
        self.builder.ret_void()
        with compiler_lock:
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                cpu=llvm.get_host_cpu_name(), features=cpu_features(), jit=True
            )
            module = llvm.parse_assembly(str(self.builder.module))
            self._engine = llvm.create_mcjit_compiler(module, machine)
            self._engine.finalize_object()
            return int(self._engine.get_function_address("routine"))


def compile_formulas(routine: Routine, trees: Sequence[Expression]) -> int:
    """The address of a routine that writes the value of each expression to ``out``."""
    for index, value in enumerate(routine.evaluate(trees)):
        routine.store(routine.out, index, value)
    return routine.finish()


def _emit(builder: Any, tree: Expression, values: Mapping[str, Any]) -> Any:
    if not isinstance(tree, Operation):
        return values[tree] if isinstance(tree, str) else DOUBLE(tree)
    name = tree.name
    arguments = [_emit(builder, argument, values) for argument in tree.arguments]
    if name in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[name])(*arguments)
    if name in ("<", "<=", ">", ">="):
        return builder.uitofp(builder.fcmp_ordered(name, *arguments), DOUBLE)
    if name == "if":
        return builder.select(builder.fcmp_ordered("!=", arguments[0], DOUBLE(0)), *arguments[1:])
    if name in ("min", "max"):
        first = builder.fcmp_ordered("<" if name == "min" else ">", *arguments)
        is_nan = builder.fcmp_unordered("uno", arguments[0], arguments[0])
        return builder.select(builder.or_(first, is_nan), *arguments)
    signature = ir.FunctionType(DOUBLE, [DOUBLE] * len(arguments))
    full_name = f"llvm.{_INTRINSICS.get(name, name)}"
    return builder.call(builder.module.declare_intrinsic(full_name, [DOUBLE], signature), arguments)


def _apply(typing_context: Any, address: Any, counts: Any, params: Any, t: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def data(index: int) -> Any:
            return array_data(context, builder, signature.args[index], arguments[index])

        function = builder.inttoptr(arguments[0], _SIGNATURE.as_pointer())
        builder.call(function, [data(1), data(2), arguments[3], data(4)])

    return types.void(types.intp, counts, params, types.float64, out), generate


apply = cast(Callable[[int, Array, Array, float, Array], None], intrinsic(_apply))
"""In a kernel, ``apply(address, counts, params, t, out)`` runs a finished `Routine`."""
