"""Module paths of earlier releases, which stay importable.

lvsim itself never uses them. Each old path lists the modules that now hold its names. The first of
these stands in for the old module, and asks the others for the names that it lacks.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

MOVED = {
    "analysis.findings": "analysis.report_input",
    "analysis.plan": "analysis.data_studyfile",
    "analysis.star": "paper.star",
    "analysis.study": "analysis.data_study",
    "data.columns": "data.prepare.columns",
    "data.delimited": "data.read.delimited",
    "data.design": "data.prepare.prepared",
    "data.labels": "data.prepare.labels",
    "data.matrix": "data.prepare.matrix",
    "data.missing": "data.prepare.missing",
    "data.numbers": "data.prepare.numbers",
    "data.sources": "data.read.formats",
    "data.table": "data.read.table",
    "data.text": "data.read.text",
    "harness.chunks": "harness.store.chunks harness.tasks",
    "harness.cluster": "harness.run.cluster",
    "harness.driver": "harness.run.driver",
    "harness.fingerprint": "harness.usercode.fingerprint harness.usercode.origin",
    "harness.functions": "harness.usercode.functions",
    "harness.grid": "harness.spec.grid adapter.methods",
    "harness.keys": "harness.keys adapter.revisions",
    "harness.limits": "harness.limits adapter.study",
    "harness.manifest": "harness.store.manifest",
    "harness.measures": "harness.summary.measures harness.columns",
    "harness.merge": "harness.store.merge",
    "harness.methods": "adapter.methods",
    "harness.plan": "harness.run.backlog",
    "harness.pool": "harness.run.pool",
    "harness.progress": "harness.run.progress",
    "harness.replication": "harness.run.replication harness.tasks",
    "harness.results": "results",
    "harness.rows": "harness.summary.rows harness.summary.frames",
    "harness.running": "harness.run.job",
    "harness.schedule": "harness.run.schedule",
    "harness.sources": "harness.usercode.sources",
    "harness.status": "harness.store.status",
    "harness.store": "harness.store harness.store.folder",
    "harness.study": "adapter.study harness.spec.study",
    "harness.studyfile": "harness.spec.studyfile",
    "harness.target": "harness.run.target",
    "harness.tasks": "harness.tasks harness.columns adapter.vocabulary",
    "harness.worker": "harness.run.worker harness.run.replication",
    "kernels.arrays": "kernels.linalg.arrays",
    "kernels.blocks": "kernels.compiler.blocks",
    "kernels.bundle": "kernels.compiler.bundle",
    "kernels.cache": "kernels.compiler.cache",
    "kernels.cholesky": "kernels.linalg.cholesky",
    "kernels.dense": "kernels.linalg.dense",
    "kernels.experts": "kernels.experts families.normal.least_squares families.normal.density",
    "kernels.gram": "kernels.linalg.gram",
    "kernels.information": "kernels.information families.normal.density model.mixture.assembly",
    "kernels.inverse": "kernels.linalg.inverse",
    "kernels.jit": "kernels.compiler.jit",
    "kernels.pipeline": "kernels.compiler.pipeline",
    "kernels.progress": "kernels.solvers.monitor kernels.compiler.clock",
    "kernels.scaling": "kernels.linalg.scaling",
    "kernels.simd": "kernels.compiler.simd",
    "kernels.steps": "kernels.steps families.normal.density model.mixture.assembly",
    "model.bootstrap": "model.inference.bootstrap",
    "model.coefficients": "model.inference.coefficients",
    "model.curvature": "model.mixture.curvature",
    "model.design": "model.design model.mixture.arm",
    "model.diagnostics": "model.inference.diagnostics",
    "model.estimands": "model.inference.estimands",
    "model.estimators": "model.inference.estimators",
    "model.informed": "model.stable.informed",
    "model.likelihood_ratio": "model.inference.likelihood_ratio",
    "model.mixture": "model.mixture model.mixture.fitted model.arm_fit",
    "model.parallel": "model.inference.parallel",
    "model.problem": "model.mixture.problem",
    "model.regroup": "model.stable.regroup",
    "model.result": "model.result model.inference.estimation",
    "model.sandwich": "model.inference.sandwich",
    "model.selection": "model.choice.criteria",
    "model.sharing": "model.stable.sharing",
    "model.solvers": "model.mixture.solvers",
    "model.stable": "model.stable model.stable.penalties",
    "model.starts": "model.mixture.starts",
    "model.warmup": "model.warmup kernels.compiler.notice",
    "report.across_grid": "report.simulation.across_grid",
    "report.analysis": "report.real_data",
    "report.analysis.agreement": "paper.star_agreement",
    "report.analysis.document": "report.real_data.document",
    "report.analysis.figures": "report.real_data.figures",
    "report.analysis.findings": "report.real_data.findings",
    "report.analysis.forest": "report.real_data.forest",
    "report.analysis.frames": "report.real_data.frames",
    "report.analysis.published": "report.real_data.beside_paper",
    "report.analysis.reading": "report.real_data.reading",
    "report.analysis.terminal": "report.real_data.terminal",
    "report.bench": "report.simulation.bench",
    "report.bench.figures": "report.simulation.bench.figures",
    "report.bench.measures": "report.simulation.bench.outcomes",
    "report.bench.traces": "report.simulation.bench.traces",
    "report.folder": "report.ledger",
    "report.published": "paper.simulation_tables paper.simulation_agreement",
    "report.sections": "report.simulation.sections",
    "report.sections.agreement": "report.simulation.psi.paper_tables",
    "report.sections.bias_sd": "report.simulation.psi.bias_sd",
    "report.sections.boxplots": "report.simulation.sections.boxplots",
    "report.sections.choice": "report.simulation.psi.choice",
    "report.sections.coverage": "report.simulation.psi.coverage",
    "report.sections.fits": "report.simulation.psi.fits",
    "report.sections.means": "report.simulation.psi.means",
    "report.sections.overview": "report.simulation.psi.overview report.simulation.sections.opening",
    "report.sections.paired": "report.simulation.psi.paired",
    "report.sections.reference": "report.simulation.psi.paper_rmse",
    "report.sections.rmse": "report.simulation.psi.rmse",
    "report.sections.solvers": "report.simulation.psi.solver_bench",
    "report.study": "report.simulation.document",
    "report.view": "report.simulation.view",
}
# Names that changed, by the old path of their module.
RENAMED = {
    "data.design": {"Design": "Prepared"},
    "harness.progress": {"Progress": "ProgressBar"},
    "harness.running": {"Run": "Job"},
    "kernels.progress": {"Progress": "Monitor"},
}


class _OldPath(Loader):
    """Loads an old path. `own` is the loader of the module that still lies there, if one does."""

    def __init__(self, old: str, own: Any) -> None:
        self._old, self._own, self._renamed = old, own, RENAMED.get(old, {})
        self._homes = [f"lvsim.{home}" for home in MOVED[old].split()]

    def __getattr__(self, name: str) -> Any:
        # Tracebacks and importlib.resources ask a module's loader for its source and files.
        return getattr(self._own, name)

    def exec_module(self, module: ModuleType) -> None:
        if self._own is None:
            module = sys.modules[f"lvsim.{self._old}"] = import_module(self._homes[0])
        else:
            self._own.exec_module(module)
        earlier = vars(module).get("__getattr__")

        def find(name: str) -> Any:
            for home in () if name.startswith("_") else map(import_module, self._homes):
                if (current := self._renamed.get(name, name)) in vars(home):
                    return vars(home)[current]
            if earlier is not None:
                return earlier(name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        def find_unless_submodule(name: str) -> Any:
            # `from package import submodule` asks first, and must not set off other imports.
            if PathFinder.find_spec(name, vars(module).get("__path__", [])):
                raise AttributeError(name)
            if f"{self._old}.{name}" in MOVED and module.__name__ != f"lvsim.{self._old}":
                # Python would look for this submodule under the package's new name only.
                return import_module(f"lvsim.{self._old}.{name}")
            return find(name)

        vars(module)["__getattr__"] = find_unless_submodule


class OldPaths(MetaPathFinder):
    """The entry of `sys.meta_path` that answers for the paths in `MOVED`."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        old = name.removeprefix("lvsim.")
        if old == name or old not in MOVED:
            return None
        spec = PathFinder.find_spec(name, path) if MOVED[old].split()[0] == old else None
        if spec is None:
            return ModuleSpec(name, _OldPath(old, None))
        spec.loader = _OldPath(old, spec.loader)
        return spec
