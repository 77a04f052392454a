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
        fit = self.fit

        def resample() -> dict[str, Any]:
            done = fit.bootstrap(count, seed=seed, workers=self.workers, progress=not self.quiet)
            draws = [(*draw[:3], list(draw.means.items())) for draw in done.draws]
            return {"draws": draws, "failures": done.failures}

        kept = self._kept("Resampling", resample, count, seed)
        draws = [
            Resample(np.array(values), np.array(coefs), ended, {k: np.array(v) for k, v in means})
            for values, coefs, ended, means in kept["draws"]
        ]
        main, failures = fit._intervals.estimation, Counter(kept["failures"])
        return Bootstrap(fit.model, main, draws, failures, fit._default_means)

    def restarts(self, count: int) -> pd.DataFrame:
        """ψ by `ht` from the fit's seed and the next ones: start, treatment, version, estimate.

        The estimates of a start that failed are NaN.
        """
        psi = self.fit.psi("ht")[["treatment", "version", "estimate"]]
        job = partial(_restart, self.fit.design, self.fit.recipe)
        label = None if self.quiet else "starts"
        others = self._kept(
            "Restarting", partial(repeat, job, count - 1, self.workers, label), count
        )
        starts = [psi, *(psi.assign(estimate=np.nan if e is None else e) for e in others)]
        return pd.concat(each.assign(start=start) for start, each in enumerate(starts))

    def _kept(self, verb: str, compute: Callable[[], Any], *settings: int) -> Any:
        # An edit to the user's own code would go unseen, so what rests on such code is not kept.
        keeps = self.folder and not any(map(is_reference, self.fit.recipe.options.values()))
        name = f"{content_key(verb, settings, self._identity())}.json" if keeps else ""
        if self.folder and name:
            with suppress(OSError, ValueError):
                found = json.loads((self.folder / name).read_bytes())
                self.announce(f"{verb} for {self.name} was done in an earlier run")
                return found
        self.announce(f"{verb} for {self.name}")
        found = compute()
        if self.folder and name:
            replace_file(
                self.folder / name, json.dumps(found, default=lambda x: x.tolist()).encode()
            )
        return found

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


def _restart(design: Prepared, recipe: Recipe, index: int) -> list[float] | None:
    other = replace(recipe, seed=recipe.seed + 1 + index, options=recipe.options | {"se": False})
    try:
        return other.fit(design, design.outcome).psi("ht")["estimate"].tolist()
    except InputError:
        return None
