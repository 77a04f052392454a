"""Module paths of earlier releases, which stay importable. lvsim itself never uses them.

An old path gives the module that now does its job, with the names that this module has today.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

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
    "data.prepare.events": "data.prepare.labels",
    "data.prepare.typos": "data.prepare.labels",
    "data.sources": "data.read.formats",
    "data.table": "data.read.table",
    "data.text": "data.read.text",
    "harness.chunks": "harness.store.chunks",
    "harness.cluster": "harness.run.cluster",
    "harness.driver": "harness.run.driver",
    "harness.fingerprint": "harness.usercode.fingerprint",
    "harness.functions": "harness.usercode.functions",
    "harness.grid": "harness.spec.grid",
    "harness.limits": "harness.spec.studyfile",
    "harness.manifest": "harness.store.manifest",
    "harness.measures": "harness.summary.measures",
    "harness.merge": "harness.store.merge",
    "harness.methods": "adapter.methods",
    "harness.plan": "harness.run.backlog",
    "harness.pool": "harness.run.pool",
    "harness.progress": "harness.run.progress",
    "harness.replication": "harness.run.replication",
    "harness.results": "results",
    "harness.rows": "harness.summary.rows",
    "harness.run.limit": "harness.run.time_limit",
    "harness.run.listening": "harness.run.replication",
    "harness.running": "harness.run.job",
    "harness.schedule": "harness.run.schedule",
    "harness.sources": "harness.usercode.sources",
    "harness.spec.command": "harness.run.job",
    "harness.status": "harness.store.status",
    "harness.study": "adapter.study",
    "harness.studyfile": "harness.spec.studyfile",
    "harness.summary.all_measures": "harness.summary.measures",
    "harness.target": "harness.run.target",
    "harness.worker": "harness.run.worker",
    "kernels.arrays": "kernels.linalg.arrays",
    "kernels.blocks": "kernels.compiler.blocks",
    "kernels.bundle": "kernels.compiler.bundle",
    "kernels.cache": "kernels.compiler.cache",
    "kernels.cholesky": "kernels.linalg.cholesky",
    "kernels.dense": "kernels.linalg.dense",
    "kernels.gram": "kernels.linalg.gram",
    "kernels.inverse": "kernels.linalg.inverse",
    "kernels.jit": "kernels.compiler.jit",
    "kernels.pipeline": "kernels.compiler.pipeline",
    "kernels.progress": "kernels.solvers.monitor",
    "kernels.scaling": "kernels.linalg.scaling",
    "kernels.simd": "kernels.compiler.simd",
    "model.bootstrap": "model.inference.bootstrap",
    "model.coefficients": "model.inference.coefficients",
    "model.curvature": "model.mixture.curvature",
    "model.diagnostics": "model.inference.diagnostics",
    "model.estimands": "model.inference.estimands",
    "model.estimators": "model.inference.estimators",
    "model.informed": "model.stable.informed",
    "model.likelihood_ratio": "model.inference.likelihood_ratio",
    "model.parallel": "model.inference.parallel",
    "model.problem": "model.mixture.problem",
    "model.regroup": "model.stable.regroup",
    "model.sandwich": "model.inference.sandwich",
    "model.selection": "model.choice.criteria",
    "model.sharing": "model.stable.sharing",
    "model.solvers": "model.mixture.solvers",
    "model.starts": "model.mixture.starts",
    "paper.simulation_agreement": "paper.simulation",
    "paper.simulation_tables": "paper.simulation",
    "paper.star_agreement": "paper.star",
    "report.across_grid": "report.simulation.across_grid",
    "report.analysis.agreement": "paper.star",
    "report.analysis.document": "report.real_data.document",
    "report.analysis.figures": "report.real_data.figures",
    "report.analysis.findings": "report.real_data.findings",
    "report.analysis.forest": "report.real_data.forest",
    "report.analysis.frames": "report.real_data.frames",
    "report.analysis.published": "report.real_data.beside_paper",
    "report.analysis.reading": "report.real_data.reading",
    "report.analysis.terminal": "report.real_data.terminal",
    "report.averages": "report.simulation.measures",
    "report.bench.figures": "report.simulation.bench.figures",
    "report.bench.measures": "report.simulation.bench.outcomes",
    "report.bench.traces": "report.simulation.bench.figures",
    "report.folder": "report.ledger",
    "report.published": "paper.simulation",
    "report.sections.agreement": "report.simulation.psi.published",
    "report.sections.bias_sd": "report.simulation.psi.bias_sd",
    "report.sections.boxplots": "report.simulation.sections.boxplots",
    "report.sections.choice": "report.simulation.psi.choice",
    "report.sections.coverage": "report.simulation.psi.coverage",
    "report.sections.fits": "report.simulation.sections.fits",
    "report.sections.means": "report.simulation.psi.accuracy",
    "report.sections.overview": "report.simulation.psi.accuracy",
    "report.sections.paired": "report.simulation.psi.accuracy",
    "report.sections.reference": "report.simulation.psi.published",
    "report.sections.rmse": "report.simulation.psi.accuracy",
    "report.sections.solvers": "report.simulation.psi.solver_bench",
    "report.simulation.bench.traces": "report.simulation.bench.figures",
    "report.simulation.headings": "report.simulation.measures",
    "report.simulation.psi.fits": "report.simulation.sections.fits",
    "report.simulation.psi.headline": "report.simulation.sections.opening",
    "report.simulation.psi.means": "report.simulation.psi.accuracy",
    "report.simulation.psi.overview": "report.simulation.psi.accuracy",
    "report.simulation.psi.paired": "report.simulation.psi.accuracy",
    "report.simulation.psi.paper_rmse": "report.simulation.psi.published",
    "report.simulation.psi.paper_tables": "report.simulation.psi.published",
    "report.simulation.psi.rmse": "report.simulation.psi.accuracy",
    "report.simulation.sections.failures": "report.simulation.sections.fits",
    "report.study": "report.simulation.document",
    "report.view": "report.simulation.view",
    "scenarios.families": "scenarios.robustness",
}
_HOMES = {f"lvsim.{old}": f"lvsim.{new}" for old, new in MOVED.items()}
_PACKAGES = {old.rpartition(".")[0] for old in _HOMES}


class OldPaths(MetaPathFinder, Loader):
    """The entry of `sys.meta_path` that answers for the paths in `MOVED`, and their packages."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in _PACKAGES:
            # A package that is gone, or is now one file, must still have submodules.
            spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
            spec.submodule_search_locations = spec.submodule_search_locations or []
            return spec
        return ModuleSpec(name, self) if name in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_HOMES[module.__name__])
