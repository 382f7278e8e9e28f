"""Compiles the kernel and sends the object code to the parent process (see `child`).

This module runs as its own process, in which numba only translates Python to LLVM IR. Normally
numba would generate machine code for each function again inside every caller. Here functions call
each other by symbol, and the whole kernel is optimized once for each variant.
"""

import dis
import gc
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from qcli.simulation.compiler.cache import target_machine
from qcli.simulation.compiler.child import send_to_parent
from qcli.simulation.compiler.extension import assume, numba_type
from qcli.simulation.compiler.intrinsics import INTRINSICS
from qcli.simulation.kernel import loop
from qcli.simulation.kernel.variants import VARIANTS

_OPTIONS = {
    "no_compile": True,
    "no_rewrites": True,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


class Translation:
    """The LLVM assembly of a function and all that it calls, each with a plain C signature."""

    def __init__(self, entry: Any) -> None:
        self._context = cpu_target.target_context
        self._library = self._context.codegen().create_library("kernel")
        self._wrappers = self._context.create_module("wrappers")
        self._done = dict[Any, Any](INTRINSICS)
        self.attributes: dict[str, str] = {}
        self.entry = self._translate(entry).symbol
        self._library.add_ir_module(self._wrappers)
        with global_compiler_lock:
            self._library.finalize()
        self.text = self._library.get_llvm_str()

    def _translate(self, function: Any) -> Any:
        """Translate a function with its annotated signature, after the functions that it calls."""
        if function not in self._done:
            names = function.__globals__
            for step in dis.get_instructions(function):
                name = step.argval
                if step.opname == "LOAD_GLOBAL" and isinstance(names.get(name), FunctionType):
                    names[name] = self._translate(names[name])
            *arguments, result = map(numba_type, function.__annotations__.values())
            result = types.int64 if result == types.boolean else result  # numba mistypes booleans
            flags = compiler.Flags()
            for option, value in _OPTIONS.items():
                setattr(flags, option, value)
            contexts = cpu_target.typing_context, self._context
            body = compiler.compile_extra(
                *contexts, function, tuple(arguments), result, flags, {}, self._library
            ).fndesc
            symbol = f"{function.__module__}.{function.__name__}"
            self._wrap(body, symbol)
            self.attributes[body.mangled_name] = "alwaysinline"
            self.attributes[symbol] = vars(function).get("attribute", "")
            self._done[function] = types.ExternalFunction(symbol, result(*arguments))
        return self._done[function]

    def _wrap(self, body: Any, symbol: str) -> None:
        """Wrap a function to drop the status and exception of numba's calling convention."""
        context, kinds = self._context, body.argtypes
        wrapper = ir.Function(self._wrappers, context.get_external_function_type(body), symbol)
        builder = ir.IRBuilder(wrapper.append_basic_block())
        models = (context.data_model_manager[kind] for kind in kinds)
        values = [m.from_argument(builder, a) for m, a in zip(models, wrapper.args, strict=True)]
        callee = context.declare_function(self._wrappers, body)
        _, value = context.call_conv.call_function(builder, callee, body.restype, kinds, values)
        builder.ret(context.get_value_as_argument(builder, body.restype, value))


def object_code() -> bytes:
    """Return one object file with an entry point `advance_<variant>` for each variant."""
    kernel, machine, whole = Translation(loop.advance), target_machine(), llvm.parse_assembly("")
    for variant, assumptions in VARIANTS.items():
        module = llvm.parse_assembly(assume(kernel.text, assumptions))
        for function in module.functions:
            if function.name == kernel.entry:
                function.name = f"advance_{variant}"
            elif not function.is_declaration:
                function.linkage = "internal"
                for word in kernel.attributes.get(function.name, "").split():
                    function.add_function_attribute(word)
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.loop_unrolling = False  # the loops are short
        passes = llvm.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(module, passes)
        whole.link_in(module)
    return bytes(machine.emit_object(whole))


if __name__ == "__main__":
    gc.disable()  # the process is short, and garbage collection would take a fifth of its time
    send_to_parent(object_code())
