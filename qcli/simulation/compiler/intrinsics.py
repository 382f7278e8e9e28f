"""The machine instructions that stand in for the functions of `kernel.primitives` and `lanes`."""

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

from qcli.simulation.compiler.extension import LANES, VECTOR, WORD
from qcli.simulation.kernel import primitives, vec4
from qcli.simulation.kernel.primitives import LINE_BYTES

_INDEX = ir.IntType(32)


@intrinsic
def mix(_: Any, state: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = arguments[0]
        for shift, factor in ((30, primitives.MIX_FIRST), (27, primitives.MIX_SECOND), (31, 1)):
            word = builder.mul(builder.xor(word, builder.lshr(word, WORD(shift))), WORD(factor))
        return word

    return types.int64(types.int64), generate


@intrinsic
def seldom(_: Any, condition: Any) -> Any:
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
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = item.record.hot_lines * LINE_BYTES or ctypes.sizeof(item.record)
        offsets = [*range(0, size, LINE_BYTES), *([size - 1] if size % LINE_BYTES else [])]
        return _prefetch(context, builder, arguments[0], map(WORD, offsets))

    return types.none(item), generate


@intrinsic
def prefetch_item(_: Any, table: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = WORD(ctypes.sizeof(primitives.c_type(table.item)))
        return _prefetch(context, builder, arguments[0], [builder.mul(arguments[1], size)])

    return types.none(table, types.int64), generate


def _reinterpret(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def float_bits(_: Any, number: Any) -> Any:
    return types.int64(types.float64), _reinterpret


@intrinsic
def bits_float(_: Any, bits: Any) -> Any:
    return types.float64(types.int64), _reinterpret


def _spread(builder: Any, value: Any) -> Any:
    if value.type == VECTOR:
        return value
    first = builder.insert_element(VECTOR(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, vec4.LANE_COUNT)(None))


@intrinsic
def alike(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, arguments[0])

    return LANES(types.float64), generate


@intrinsic
def between(_: Any, low: Any, key: Any, high: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        low, key, high, value = (_spread(builder, argument) for argument in arguments)
        above, below = builder.fcmp_ordered("<=", low, key), builder.fcmp_ordered("<=", key, high)
        return builder.select(builder.and_(above, below), value, VECTOR(None))

    return LANES(LANES, types.float64, LANES, types.float64), generate


def _teach(instruction: str, *operations: Any) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, each) for each in arguments))

    for operation in operations:
        cases = [LANES(LANES, LANES), LANES(LANES, types.float64)]
        typing = templates.make_concrete_template(instruction, operation, cases)
        templates.infer_global(operation)(typing)
        for case in cases:
            lower_builtin(operation, *case.args)(generate)


_teach("fadd", operator.add, operator.iadd)
_teach("fsub", operator.sub, operator.isub)
_teach("fmul", operator.mul)

INTRINSICS = {
    primitives.mix: mix,
    primitives.prefetch: prefetch,
    primitives.prefetch_item: prefetch_item,
    primitives.seldom: seldom,
    primitives.float_bits: float_bits,
    primitives.bits_float: bits_float,
    vec4.alike: alike,
    vec4.between: between,
}
