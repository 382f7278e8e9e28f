"""Compiles the kernel, and sends the object code to the parent process (see `child.py`).

It runs as a process of its own, in which numba only translates. Left to itself, numba would make
machine code of each function again inside every function that calls it. Here functions call each
other by name, and the whole is optimized once for each variant.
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
from qcli.simulation.compiler.variants import VARIANTS
from qcli.simulation.kernel import loop

_OPTIONS = {
    "no_compile": True,
    "no_rewrites": True,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


class Translation:
    """Python functions as LLVM assembly, each under a plain C signature."""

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
        """To the signature of its annotations, after the functions that it calls."""
        if function not in self._done:
            names = function.__globals__
            for step in dis.get_instructions(function):
                name = step.argval
                if step.opname == "LOAD_GLOBAL" and isinstance(names.get(name), FunctionType):
                    names[name] = self._translate(names[name])
            *arguments, result = map(numba_type, function.__annotations__.values())
            result = types.int64 if result == types.boolean else result  # numba mistypes those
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
        """Numba's own convention has a status and an exception, and the kernel raises nothing."""
        context, kinds = self._context, body.argtypes
        wrapper = ir.Function(self._wrappers, context.get_external_function_type(body), symbol)
        builder = ir.IRBuilder(wrapper.append_basic_block())
        models = (context.data_model_manager[kind] for kind in kinds)
        values = [m.from_argument(builder, a) for m, a in zip(models, wrapper.args, strict=True)]
        callee = context.declare_function(self._wrappers, body)
        _, value = context.call_conv.call_function(builder, callee, body.restype, kinds, values)
        builder.ret(context.get_value_as_argument(builder, body.restype, value))


def object_code() -> bytes:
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
    gc.disable()  # the process is short, and collecting takes a fifth of it
    send_to_parent(object_code())
