"""Records, tables, compiler hints, and the operations that compile to single instructions."""

import ctypes
import struct
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar, get_args, get_origin

Item = TypeVar("Item")
Kind = TypeVar("Kind", bound="KernelRecord")
Function = TypeVar("Function", bound=Callable[..., Any])

LINE_BYTES = 64  # the size of a line of the processor's cache
MIX_FIRST, MIX_SECOND = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
_MASK = 2**64 - 1


class KernelTable(Generic[Item]):
    """The annotation of a field that points to an array. There is no bounds checking."""

    if TYPE_CHECKING:

        def __getitem__(self, index: int) -> Item: ...

        def __setitem__(self, index: int, item: Item) -> None: ...


class KernelRecord(ctypes.Structure):
    """A C struct, whose bytes are shared by Python, NumPy and the compiled kernel.

    A record of which there can be thousands starts with the fields that every visit uses. These
    fill its first `hot_lines` cache lines, and the record is padded to whole lines.
    """

    hot_lines = 0


def record(kind: type[Kind]) -> type[Kind]:
    """Class decorator that lays out a `KernelRecord` from its annotations, in their order."""
    fields = [(name, c_type(hint)) for name, hint in kind.__annotations__.items()]
    padding = -sum(ctypes.sizeof(field) for _, field in fields) % LINE_BYTES
    if kind.hot_lines and padding:
        fields.append(("padding", ctypes.c_double * (padding // 8)))
    kind._fields_ = fields
    return kind


def c_type(hint: Any) -> Any:
    """Return the ctypes type for a field's annotation."""
    if get_origin(hint) is KernelTable:
        return ctypes.POINTER(c_type(get_args(hint)[0]))
    return {int: ctypes.c_int64, float: ctypes.c_double}.get(hint, hint)


def inline(function: Function) -> Function:
    """Decorator that has the compiler inline a function into every caller."""
    function.__dict__["attribute"] = "alwaysinline"
    return function


def noinline(function: Function) -> Function:
    """Decorator that keeps a rarely called function out of the main loop's machine code."""
    function.__dict__["attribute"] = "noinline cold"
    return function


def unlikely(condition: bool) -> bool:
    """Return `condition`, and tell the compiler that it is usually false."""
    return condition


def prefetch(item: KernelRecord) -> None:
    """Tell the processor that a record, or its hot part, will soon be used."""


def prefetch_item(table: KernelTable[Item], index: int) -> None:
    """Tell the processor that the cache line at the start of a table's item will soon be used."""


def mix(state: int) -> int:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014), on signed 64-bit words."""
    word = state & _MASK
    word = (word ^ word >> 30) * MIX_FIRST & _MASK
    word = (word ^ word >> 27) * MIX_SECOND & _MASK
    word ^= word >> 31
    return word - (word >> 63 << 64)


def float_bits(number: float) -> int:
    """Return the bit pattern of a float. For non-negative numbers it preserves their order."""
    return int(struct.unpack("q", struct.pack("d", number))[0])


def bits_float(bits: int) -> float:
    """Return the float with this bit pattern."""
    return float(struct.unpack("d", struct.pack("q", bits))[0])
