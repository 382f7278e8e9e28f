"""Teaches numba the kernel's records and tables, as bare pointers.

Numba's own arrays carry a reference count and a shape into every call, which costs more than the
work of an event. Here each field also has an alias class of its own, so that the optimizer knows
that a store to one leaves all others as they were.
"""

# Numba has no type annotations.
# mypy: allow-subclassing-any, allow-untyped-decorators

import ctypes
import operator
import re
from typing import Any, get_args, get_origin

from llvmlite import ir
from numba import types
from numba.core import imputils
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model

from qcli.simulation.compiler.variants import VARIANTS, Assumptions
from qcli.simulation.kernel import primitives
from qcli.simulation.kernel.vec4 import LANE_COUNT, Lanes

_BYTE, WORD = ir.IntType(8), ir.IntType(64)
VECTOR = ir.VectorType(ir.DoubleType(), LANE_COUNT)
_ASSUMABLE = {field: value for wants in VARIANTS.values() for field, value in wants.items()}


class RecordPointer(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(record.__name__)


class TablePointer(types.Type):
    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(f"Table_{item.__name__}")


class LanesType(types.Type):
    pass


@register_model(LanesType)
class LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, VECTOR)


LANES = LanesType("Lanes")
_VALUES = {
    int: types.int64,
    float: types.float64,
    bool: types.boolean,
    Lanes: LANES,
    None: types.none,
}
register_model(RecordPointer)(models.OpaqueModel)
register_model(TablePointer)(models.OpaqueModel)


def numba_type(hint: Any) -> Any:
    if get_origin(hint) is primitives.Table:
        return TablePointer(get_args(hint)[0])
    return _VALUES[hint] if hint in _VALUES else RecordPointer(hint)


@templates.infer_getattr
class FieldType(templates.AttributeTemplate):
    key = RecordPointer

    def generic_resolve(self, pointer: RecordPointer, name: str) -> Any:
        hint = pointer.record.__annotations__.get(name)
        return hint and numba_type(hint)


@templates.infer_global(operator.getitem)
class ItemType(templates.AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        table = arguments[0]
        return numba_type(table.item)(table, types.int64) if type(table) is TablePointer else None


@templates.infer_global(operator.setitem)
class StoredItemType(templates.AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        table = arguments[0]
        if type(table) is not TablePointer:
            return None
        return types.none(table, types.int64, numba_type(table.item))


def _access(context: Any, builder: Any, address: Any, kind: Any, alias: str, value: Any) -> Any:
    """Load from an address, or store a value there."""
    if isinstance(kind, RecordPointer):
        return address
    typed = builder.bitcast(address, context.get_value_type(kind).as_pointer())
    access = builder.load(typed, align=8) if value is None else builder.store(value, typed, align=8)
    module = builder.module
    node = module.add_metadata([alias, module.add_metadata(["kernel"]), WORD(0)])
    access.set_metadata("tbaa", module.add_metadata([node, node, WORD(0)]))
    return access


def _field(context: Any, builder: Any, owner: Any, base: Any, name: str, value: Any) -> Any:
    address = builder.gep(base, [WORD(getattr(owner.record, name).offset)], inbounds=True)
    kind = numba_type(owner.record.__annotations__[name])
    field = f"{owner.name}.{name}"
    if field not in _ASSUMABLE:
        return _access(context, builder, address, kind, field, value)
    is_assumed = _is_assumed(builder, field)
    if value is None:
        found = _access(context, builder, address, kind, field, None)
        return builder.select(is_assumed, found.type(_ASSUMABLE[field]), found)
    with builder.if_then(builder.not_(is_assumed)):
        return _access(context, builder, address, kind, field, value)


def _is_assumed(builder: Any, field: str) -> Any:
    """It reads a variable, until `assume` makes that a constant."""
    module, name = builder.module, f"assumed.{field}"
    if name not in module.globals:
        switch = ir.GlobalVariable(module, _BYTE, name)
        switch.linkage, switch.initializer = "weak", _BYTE(0)
    return builder.trunc(builder.load(module.globals[name]), ir.IntType(1))


def assume(text: str, assumptions: Assumptions) -> str:
    """The kernel's LLVM assembly, with its switches set."""
    return re.sub(
        r"(?m)^@assumed\.(\S+) = .*$",
        lambda line: f"@assumed.{line[1]} = internal constant i8 {int(line[1] in assumptions)}",
        text,
    )


@imputils.lower_getattr_generic(RecordPointer)
def load_field(context: Any, builder: Any, owner: Any, base: Any, name: str) -> Any:
    return _field(context, builder, owner, base, name, None)


@imputils.lower_setattr_generic(RecordPointer)
def store_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    owner, given = signature.args
    kind = numba_type(owner.record.__annotations__[name])
    value = context.cast(builder, arguments[1], given, kind)
    _field(context, builder, owner, arguments[0], name, value)


@lower_builtin(operator.getitem, TablePointer, types.Integer)
@lower_builtin(operator.setitem, TablePointer, types.Integer, types.Any)
def access_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    table, (base, index, *value) = signature.args[0], arguments
    size = WORD(ctypes.sizeof(primitives.c_type(table.item)))
    if (only := f"{table.item.__name__}.index") in _ASSUMABLE:
        index = builder.select(_is_assumed(builder, only), WORD(0), index)
    address = builder.gep(base, [builder.mul(index, size)], inbounds=True)
    kind = numba_type(table.item)
    found = _access(context, builder, address, kind, table.name, value[0] if value else None)
    return context.get_dummy_value() if value else found
