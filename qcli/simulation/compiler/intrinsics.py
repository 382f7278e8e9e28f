"""The LLVM instructions that replace the functions of `kernel.primitives` and `kernel.vec4`."""

# Numba has no type annotations.
# mypy: allow-untyped-decorators

import ctypes
import operator
from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin

from qcli.simulation.compiler.extension import VEC4, VECTOR, WORD
from qcli.simulation.kernel import primitives, vec4
from qcli.simulation.kernel.primitives import LINE_BYTES

_INDEX = ir.IntType(32)


@intrinsic
def mix(_: Any, state: Any) -> Any:
    """Compile `primitives.mix` to wrapping 64-bit arithmetic."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = arguments[0]
        for shift, factor in ((30, primitives.MIX_FIRST), (27, primitives.MIX_SECOND), (31, 1)):
            word = builder.mul(builder.xor(word, builder.lshr(word, WORD(shift))), WORD(factor))
        return word

    return types.int64(types.int64), generate


@intrinsic
def unlikely(_: Any, condition: Any) -> Any:
    """Compile `primitives.unlikely` to `llvm.expect`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bit = ir.IntType(1)
        expect = builder.module.declare_intrinsic(
            "llvm.expect", [bit], ir.FunctionType(bit, [bit] * 2)
        )
        return builder.call(expect, [arguments[0], bit(0)])

    return types.boolean(types.boolean), generate


def _prefetch(context: Any, builder: Any, base: Any, offsets: Iterable[Any]) -> Any:
    kind = ir.FunctionType(ir.VoidType(), [base.type, *[_INDEX] * 3])
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    to_read, into_every_cache, of_data = _INDEX(0), _INDEX(3), _INDEX(1)
    for offset in offsets:
        builder.call(hint, [builder.gep(base, [offset]), to_read, into_every_cache, of_data])
    return context.get_dummy_value()


@intrinsic
def prefetch(_: Any, item: Any) -> Any:
    """Compile `primitives.prefetch` to one `llvm.prefetch` for each hot cache line."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = item.record.hot_lines * LINE_BYTES or ctypes.sizeof(item.record)
        offsets = [*range(0, size, LINE_BYTES), *([size - 1] if size % LINE_BYTES else [])]
        return _prefetch(context, builder, arguments[0], map(WORD, offsets))

    return types.none(item), generate


@intrinsic
def prefetch_item(_: Any, table: Any, index: Any) -> Any:
    """Compile `primitives.prefetch_item` to `llvm.prefetch`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = WORD(ctypes.sizeof(primitives.c_type(table.item)))
        return _prefetch(context, builder, arguments[0], [builder.mul(arguments[1], size)])

    return types.none(table, types.int64), generate


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def float_bits(_: Any, number: Any) -> Any:
    """Compile `primitives.float_bits` to a bit cast."""
    return types.int64(types.float64), _reinterpret


@intrinsic
def bits_float(_: Any, bits: Any) -> Any:
    """Compile `primitives.bits_float` to a bit cast."""
    return types.float64(types.int64), _reinterpret


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == VECTOR:
        return value
    first = builder.insert_element(VECTOR(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, vec4.LANE_COUNT)(None))


@intrinsic
def broadcast(_: Any, value: Any) -> Any:
    """Compile `vec4.broadcast` to a vector shuffle."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_vector(builder, arguments[0])

    return VEC4(types.float64), generate


@intrinsic
def select_in_range(_: Any, low: Any, key: Any, high: Any, value: Any) -> Any:
    """Compile `vec4.select_in_range` to vector comparisons and a select."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        low, key, high, value = (_as_vector(builder, argument) for argument in arguments)
        above, below = builder.fcmp_ordered("<=", low, key), builder.fcmp_ordered("<=", key, high)
        return builder.select(builder.and_(above, below), value, VECTOR(None))

    return VEC4(VEC4, types.float64, VEC4, types.float64), generate


def _register_operator(instruction: str, *operations: Any) -> None:
    """Compile these Python operators on a `Vec4` to one LLVM instruction."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*(_as_vector(builder, each) for each in arguments))

    for operation in operations:
        cases = [VEC4(VEC4, VEC4), VEC4(VEC4, types.float64)]
        typing = templates.make_concrete_template(instruction, operation, cases)
        templates.infer_global(operation)(typing)
        for case in cases:
            lower_builtin(operation, *case.args)(generate)


_register_operator("fadd", operator.add, operator.iadd)
_register_operator("fsub", operator.sub, operator.isub)
_register_operator("fmul", operator.mul)

INTRINSICS = {
    primitives.mix: mix,
    primitives.prefetch: prefetch,
    primitives.prefetch_item: prefetch_item,
    primitives.unlikely: unlikely,
    primitives.float_bits: float_bits,
    primitives.bits_float: bits_float,
    vec4.broadcast: broadcast,
    vec4.select_in_range: select_in_range,
}
