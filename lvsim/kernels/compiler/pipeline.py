"""Numba's compiler, spared the work that gains these kernels nothing."""

import gc
from typing import Any

from llvmlite import binding
from llvmlite.binding import Linkage
from numba.core import codegen, compiler, config

# Numba's passes for features that lvsim's own kernels do without.
_NEEDLESS = {
    "with_lifting",
    "inline_closure_likes",
    "rewrite_semantic_constants",
    "dead_branch_prune",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "inline_overloads",
    "nopython_rewrites",
}


class _Unfinished(codegen.JITCodeLibrary):
    """Code that only other code links to: optimised there, and never run by itself."""

    def _optimize_final_module(self) -> None:
        # Callers link to the copy. In the original, LLVM is told that every function is elsewhere.
        self._shared_module = self._final_module.clone()
        for own in self._final_module.functions:
            if not own.is_declaration:
                if own.linkage == Linkage.external:
                    self._shared_module.get_function(own.name).linkage = Linkage.linkonce_odr
                own.linkage = Linkage.available_externally


class _Lean(codegen.JITCodeLibrary):
    """Machine code after light optimisation, which is enough where the vectors are explicit.

    Loops are not unrolled. Most make a dozen turns, and would spend them in the remainder.
    """

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=1)
        options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _Brief(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        if self.state.func_id.modname.startswith("lvsim."):
            pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _NEEDLESS]
            pipeline.finalize()
        return [pipeline]


class InnerCompiler(_Brief):
    """For functions that only kernels call. It stops short of machine code."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Unfinished(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class EntryCompiler(_Brief):
    """For kernels that Python calls."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Lean(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        # The settings are global, but Numba holds its compiler lock here.
        usual, collect = (config.OPT, config.LOOP_VECTORIZE), gc.isenabled()
        config.OPT, config.LOOP_VECTORIZE = type(config.OPT)(1), 0
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            config.OPT, config.LOOP_VECTORIZE = usual
            if collect:
                gc.enable()
