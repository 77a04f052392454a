"""Results with the interface of `lvsim.load`, from made-up errors and fits that a test can set."""

from dataclasses import asdict
from itertools import product

import numpy as np
import pandas as pd

from lvsim.harness.summary.measures import paired_difference, performance
from lvsim.model.options import ESTIMATORS, TREATMENT_MEANS, resolve
from lvsim.report.simulation.view import TARGET

PAPER_GRID = {
    "n": [500, 1000, 2000],
    "p": [10, 20],
    "snr": [5, 10],
    "versions": ["2x2", "3x3", "2x2x2", "3x3x3"],
}


def method(base="stable", versions=None, **options):
    resolved = resolve(base, **options)
    return asdict(resolved) | {"estimator": resolved.estimator, "versions": versions}


def normal_errors(rng, count, **_):
    return rng.normal(0, 0.1, count)


def plain_fits(rng, count, **_):
    return {}


class Synthetic:
    """`errors` and `fits` are functions of a generator, a count and the row's labels."""

    def __init__(
        self, grid, methods, *, replications=20, errors=normal_errors, fits=plain_fits, **fields
    ):
        self.name, self.description, self.scenario = "synthetic", "", "paper"
        self.reference, self.provenance, self.notices = None, {"seed": "1"}, []
        self.grid_keys, self.methods, self.baseline = list(grid), methods, next(iter(methods))
        vars(self).update(fields)
        self._cells = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
        self._errors, parts = {}, []
        rng = np.random.default_rng(0)
        for (at, cell), name in product(enumerate(self._cells), methods):
            counts = [int(count) for count in cell.get("versions", "2x2").split("x")]
            for estimator, (estimand, targets) in product(ESTIMATORS, _targets(counts).items()):
                labels = cell | {"method": name, "estimator": estimator, "estimand": estimand}
                drawn = {t: errors(rng, replications, target=t, **labels) for t in targets}
                self._errors[at, name, estimator, estimand] = drawn
            for arm, count in enumerate(counts):
                labels = cell | {"method": name, "treatment": arm}
                usual = {"status": "converged", "iterations": 10, "passes": 20.0, "seconds": 0.01}
                usual |= {"loglik": -100.0, "versions_fitted": count, "versions_true": count}
                columns = usual | fits(rng, replications, **labels)
                parts.append(pd.DataFrame(labels | {"replication": range(replications)} | columns))
        self._fits = pd.concat(parts, ignore_index=True)
        self._summary = self._tabulate(lambda key, errors: _measures(errors))

    def cells(self):
        return self._cells

    def summary(self):
        return self._summary.copy()

    def errors(self, cell, method, estimator, estimand):
        drawn = self._errors[self._cells.index(cell), method, estimator, estimand]
        columns = pd.Index(list(drawn), tupleize_cols=False)
        return pd.DataFrame(np.transpose(list(drawn.values())), columns=columns)

    def fits(self, **filters):
        kept = np.all([self._fits[key] == value for key, value in filters.items()], axis=0)
        return self._fits[kept]

    def traces(self, **filters):
        """The objective halves its distance from the final one with each pass."""
        fits = self.fits(**filters)
        steps = fits.loc[fits.index.repeat(fits["iterations"])]
        done = (steps.groupby(level=0).cumcount() + 1) / steps["iterations"]
        return steps.assign(
            passes=done * steps["passes"],
            seconds=done * steps["seconds"],
            objective=steps["loglik"] - 2 ** ((1 - done) * 20 - 15),
        )

    def fit_counts(self):
        groups = self._fits.groupby([*self.grid_keys, "method", "status"], sort=False)
        return groups["seconds"].agg(count="size", seconds="sum").reset_index()

    def paired(self):
        def against_baseline(key, errors):
            theirs = self._errors[key[0], self.baseline, *key[2:]]
            return paired_difference(errors, np.array(list(theirs.values())))

        return self._tabulate(against_baseline).assign(baseline=self.baseline)

    def _tabulate(self, measure):
        records = []
        for key, drawn in self._errors.items():
            if drawn:
                names = zip(["method", "estimator", "estimand"], key[1:], strict=True)
                labels = self._cells[key[0]] | dict(names)
                measures = measure(key, np.array(list(drawn.values())))
                for at, target in enumerate(drawn):
                    values = {name: column[at] for name, column in measures.items()}
                    records.append(labels | dict(zip(TARGET, target, strict=True)) | values)
        return pd.DataFrame(records).astype(dict.fromkeys(TARGET, "Int64"))


def _targets(counts):
    pairs = [(arm, version) for arm, count in enumerate(counts) for version in range(count)]
    return {
        "psi": [(*pair, None, None) for pair in pairs],
        "contrast": [(arm, version, arm, version - 1) for arm, version in pairs if version],
        **{name: [(a, None, None, None) for a in range(len(counts))] for name in TREATMENT_MEANS},
    }


def _measures(errors):
    constant = {"truth": [1.0] * len(errors), "attempted": [errors.shape[1]] * len(errors)}
    return constant | performance(errors, np.full_like(errors, 0.1))
