"""Numba types for the kernel's records and tables, represented as bare pointers.

Numba's own arrays carry a reference count and a shape into every call, which costs more than the
work of an event. Each field also gets its own alias class (LLVM's type-based alias analysis), so
the optimizer knows that a store to one field leaves all others unchanged.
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

from qcli.simulation.kernel import primitives
from qcli.simulation.kernel.variants import VARIANTS, Assumptions
from qcli.simulation.kernel.vec4 import LANE_COUNT, Vec4

_BYTE, WORD = ir.IntType(8), ir.IntType(64)
VECTOR = ir.VectorType(ir.DoubleType(), LANE_COUNT)
_ASSUMABLE = {
    field: value for assumptions in VARIANTS.values() for field, value in assumptions.items()
}


class RecordPointer(types.Type):
    """The numba type of a pointer to a `KernelRecord`."""

    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(record.__name__)


class TablePointer(types.Type):
    """The numba type of a `KernelTable`: a pointer to its first item."""

    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(f"Table_{item.__name__}")


class Vec4Type(types.Type):
    """The numba type of a `Vec4`."""


@register_model(Vec4Type)
class Vec4Model(models.PrimitiveModel):
    """Represents a `Vec4` as an LLVM vector of doubles."""

    def __init__(self, manager: Any, kind: Vec4Type) -> None:
        super().__init__(manager, kind, VECTOR)


VEC4 = Vec4Type("Vec4")
_VALUES = {
    int: types.int64,
    float: types.float64,
    bool: types.boolean,
    Vec4: VEC4,
    None: types.none,
}
register_model(RecordPointer)(models.OpaqueModel)
register_model(TablePointer)(models.OpaqueModel)


def numba_type(hint: Any) -> Any:
    """Return the numba type for an annotation in the kernel."""
    if get_origin(hint) is primitives.KernelTable:
        return TablePointer(get_args(hint)[0])
    return _VALUES[hint] if hint in _VALUES else RecordPointer(hint)


@templates.infer_getattr
class FieldType(templates.AttributeTemplate):
    """The typing rule for `record.field`."""

    key = RecordPointer

    def generic_resolve(self, pointer: RecordPointer, name: str) -> Any:
        hint = pointer.record.__annotations__.get(name)
        return hint and numba_type(hint)


@templates.infer_global(operator.getitem)
class ItemType(templates.AbstractTemplate):
    """The typing rule for `table[index]`."""

    def generic(self, arguments: Any, _: Any) -> Any:
        table = arguments[0]
        return numba_type(table.item)(table, types.int64) if type(table) is TablePointer else None


@templates.infer_global(operator.setitem)
class StoredItemType(templates.AbstractTemplate):
    """The typing rule for `table[index] = value`."""

    def generic(self, arguments: Any, _: Any) -> Any:
        table = arguments[0]
        if type(table) is not TablePointer:
            return None
        return types.none(table, types.int64, numba_type(table.item))


def _access(context: Any, builder: Any, address: Any, kind: Any, alias: str, value: Any) -> Any:
    """Generate a load from an address, or a store if `value` is not None."""
    if isinstance(kind, RecordPointer):
        return address
    typed = builder.bitcast(address, context.get_value_type(kind).as_pointer())
    access = builder.load(typed, align=8) if value is None else builder.store(value, typed, align=8)
    module = builder.module
    node = module.add_metadata([alias, module.add_metadata(["kernel"]), WORD(0)])
    access.set_metadata("tbaa", module.add_metadata([node, node, WORD(0)]))
    return access


def _field(context: Any, builder: Any, owner: Any, base: Any, name: str, value: Any) -> Any:
    """Generate a field access. In a variant that assumes the field, a load gives the assumed
    constant and a store is skipped.
    """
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
    """Generate a read of the switch for a field. `assume` later makes the switch a constant."""
    module, name = builder.module, f"assumed.{field}"
    if name not in module.globals:
        switch = ir.GlobalVariable(module, _BYTE, name)
        switch.linkage, switch.initializer = "weak", _BYTE(0)
    return builder.trunc(builder.load(module.globals[name]), ir.IntType(1))


def assume(text: str, assumptions: Assumptions) -> str:
    """Return the kernel's LLVM assembly with the switches of these assumptions turned on."""
    return re.sub(
        r"(?m)^@assumed\.(\S+) = .*$",
        lambda line: f"@assumed.{line[1]} = internal constant i8 {int(line[1] in assumptions)}",
        text,
    )


@imputils.lower_getattr_generic(RecordPointer)
def load_field(context: Any, builder: Any, owner: Any, base: Any, name: str) -> Any:
    """Generate the code for `record.field`."""
    return _field(context, builder, owner, base, name, None)


@imputils.lower_setattr_generic(RecordPointer)
def store_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    """Generate the code for `record.field = value`."""
    owner, given = signature.args
    kind = numba_type(owner.record.__annotations__[name])
    value = context.cast(builder, arguments[1], given, kind)
    _field(context, builder, owner, arguments[0], name, value)


@lower_builtin(operator.getitem, TablePointer, types.Integer)
@lower_builtin(operator.setitem, TablePointer, types.Integer, types.Any)
def access_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Generate the code that reads or writes `table[index]`."""
    table, (base, index, *value) = signature.args[0], arguments
    size = WORD(ctypes.sizeof(primitives.c_type(table.item)))
    if (only := f"{table.item.__name__}.index") in _ASSUMABLE:
        index = builder.select(_is_assumed(builder, only), WORD(0), index)
    address = builder.gep(base, [builder.mul(index, size)], inbounds=True)
    kind = numba_type(table.item)
    found = _access(context, builder, address, kind, table.name, value[0] if value else None)
    return context.get_dummy_value() if value else found
