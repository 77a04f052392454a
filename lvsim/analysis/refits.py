"""The many refits of a study of real data, which its folder keeps so that a run can resume."""

import json
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lvsim.adapter.own_search import is_reference
from lvsim.adapter.revisions import METHOD_REVISIONS, VERDICT_REVISION
from lvsim.analysis.recipe import Recipe
from lvsim.analysis.table_fit import TableFit
from lvsim.data.prepare.prepared import Prepared
from lvsim.errors import InputError
from lvsim.harness.keys import content_key
from lvsim.model.inference.bootstrap import Bootstrap, Resample
from lvsim.model.parallel import repeat
from lvsim.provenance import __version__
from lvsim.report.ledger import replace_file


@dataclass(frozen=True)
class Refits:
    """Refits the analysis `name`. Each finished batch is kept under `folder`, if there is one."""

    name: str
    fit: TableFit
    folder: Path | None
    workers: int | None
    quiet: bool
    announce: Callable[[str], None]

    def bootstrap(self, count: int, seed: int) -> Bootstrap:
        """As `Fit.bootstrap`."""
        run = partial(self.fit.bootstrap, seed=seed)
        path = self._path("bootstrap", count, seed)
        if kept := _read(path):
            # Two resamples give the object that holds the others, and show that they still stand.
            first = run(2, workers=1)
            known = json.dumps(kept["draws"][: len(first.draws)])
            if json.dumps(list(map(_plain, first.draws))) == known:
                self.announce(f"Resampling for {self.name} was done in an earlier run")
                draws = [_resample(*draw) for draw in kept["draws"]]
                return replace(first, draws=draws, failures=Counter(kept["failures"]))
        self.announce(f"Resampling for {self.name}")
        done = run(count, workers=self.workers, progress=not self.quiet)
        _write(path, {"draws": list(map(_plain, done.draws)), "failures": done.failures})
        return done

    def restarts(self, count: int) -> pd.DataFrame:
        """ψ by `ht` from the fit's seed and the next ones: start, treatment, version, estimate.

        The estimates of a start that failed are NaN.
        """
        psi = self.fit.psi("ht")[["treatment", "version", "estimate"]]
        path = self._path("restarts", count)
        if not (others := _read(path)):
            self.announce(f"Fitting {self.name} from {count} starts")
            job = partial(_restart, self.fit.design, self.fit.recipe)
            _write(
                path,
                others := repeat(job, count - 1, self.workers, None if self.quiet else "starts"),
            )
        starts = [psi, *(psi.assign(estimate=np.nan if e is None else e) for e in others)]
        return pd.concat(each.assign(start=start) for start, each in enumerate(starts))

    def _path(self, *batch: Any) -> Path | None:
        # An edit to the user's own code could go unseen, so what rests on such code is not kept.
        if self.folder is None or any(map(is_reference, self.fit.recipe.options.values())):
            return None
        return self.folder / f"{content_key(batch, self._identity())}.json"

    def _identity(self) -> list[Any]:
        """All that the refits rest on. They are matched to the main fit, so that is part of it."""
        design, digest = self.fit.design, sha256()
        columns = [design.outcome, design.treatment, *(v for _, v in design.roles.values())]
        columns += [x for m in (design.experts, design.gate) if m for x in m.values.T]
        columns += [arm.responsibilities.ravel() for arm in self.fit.arms.values()]
        for values in columns:
            digest.update(pd.util.hash_array(np.asarray(values)).tobytes())
        recipe = self.fit.recipe
        given = replace(recipe, options=dict(sorted(recipe.options.items())))
        software = [__version__, METHOD_REVISIONS, VERDICT_REVISION]
        return [*software, repr(given), list(design.roles), digest.hexdigest()]


def _read(path: Path | None) -> Any:
    with suppress(OSError, ValueError):
        return path and json.loads(path.read_bytes())
    return None


def _write(path: Path | None, content: Any) -> None:
    if path:
        replace_file(path, json.dumps(content).encode())


def _plain(draw: Resample) -> list[Any]:
    means = [(estimator, values.tolist()) for estimator, values in draw.means.items()]
    return [draw.quantities.tolist(), draw.coefficients.tolist(), bool(draw.converged), means]


def _resample(quantities: Any, coefficients: Any, converged: bool, means: Any) -> Resample:
    by_estimator = {estimator: np.array(values) for estimator, values in means}
    return Resample(np.array(quantities), np.array(coefficients), converged, by_estimator)


def _restart(design: Prepared, recipe: Recipe, index: int) -> list[float] | None:
    other = replace(recipe, seed=recipe.seed + 1 + index, options=recipe.options | {"se": False})
    try:
        return other.fit(design, design.outcome).psi("ht")["estimate"].tolist()
    except InputError:
        return None
