"""numba's compiler, adapted. This builds on its internals, so `requirements.txt` bounds its version.

numba optimises each function and makes its machine code, and then does both again in each caller. For kernels without
reference counting that happens once, in the kernel that Python calls.
"""

import functools
import operator
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from llvmlite.binding import Linkage
from llvmlite.ir import Branch
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import intrinsic

# For closures, `with`, `raise`, literal arguments and expressions of whole arrays, which these kernels may not use.
_NEEDLESS_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "RewriteSemanticConstants",
    "DeadBranchPrune",
    "RewriteDynamicRaises",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "InlineOverloads",
    "NopythonRewrites",
}


class _SelfContained(JITCodeLibrary):
    def _finalize_final_module(self) -> None:
        """Kernels' copies of one callee may round differently, and all would use whichever was loaded first."""
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith("_ZN8stemcore"):
                function.linkage = Linkage.internal
        super()._finalize_final_module()


class _Lean(_SelfContained):
    def add_ir_module(self, module: Any) -> None:
        """The loops are short, so unrolling them would only make more code."""
        hints = module.add_metadata([module.add_metadata(["llvm.loop.unroll.runtime.disable"])])
        hints.operands = hints, *hints.operands  # LLVM wants a loop's hints to begin with themselves
        for function in module.functions:
            if module.name == "wrapper" and function.blocks:  # it only unpacks the arguments
                function.attributes.add("noinline")
                function.attributes.add("optnone")
            earlier = set()
            for block in function.blocks:
                earlier.add(block)
                if isinstance(block.terminator, Branch) and block.terminator.operands[0] in earlier:
                    block.terminator.set_metadata("llvm.loop", hints)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _LinkedOnly(_Lean):
    """It has no machine code of its own."""

    codegen: Any = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


def _choice(beats: Callable[[Any, Any], bool]) -> Any:
    def choose(typing: Any, first: Any, second: Any) -> Any:
        kind = typing.unify_types(first, second)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            compare = context.get_function(beats, types.boolean(kind, kind))
            return builder.select(compare(builder, values[::-1]), *values[::-1])

        return kind(kind, kind), generate

    return intrinsic(choose)


# numba would compile a function for each of these, for every type. Here `min` and `max` take exactly two numbers.
_STAND_INS = {id(min): _choice(operator.lt), id(max): _choice(operator.gt), id(int): np.int64}


@functools.cache
class _Typing:
    """numba's typing context, which would try every rule for `+` on two integers each time that it met that."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._resolve = functools.cache(lambda call, kinds: context.resolve_function_type(call, kinds, {}))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_value_type(self, value: Any) -> Any:
        return self._context.resolve_value_type(_STAND_INS.get(id(value), value))

    def resolve_function_type(self, call: Any, kinds: Any, named: Any) -> Any:
        return self._context.resolve_function_type(call, kinds, named) if named else self._resolve(call, tuple(kinds))


class KernelCompiler(Compiler):
    def define_pipelines(self) -> list[Any]:
        state, (pipeline,) = self.state, super().define_pipelines()
        is_inner = state.flags.no_cpython_wrapper
        library = JITCodeLibrary if is_inner else _SelfContained
        if not state.flags.nrt:
            library, state.typingctx = _LinkedOnly if is_inner else _Lean, _Typing(state.typingctx)
            pipeline.passes = [step for step in pipeline.passes if step[0].__name__ not in _NEEDLESS_PASSES]
            pipeline.finalize()
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return [pipeline]
