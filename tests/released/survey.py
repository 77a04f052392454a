"""Descriptions of whichever lvsim is on the path, to compare one release with another."""

import inspect
import re
import tomllib
from pathlib import Path

import pandas as pd
import typer

import lvsim
from lvsim.cli import app
from lvsim.report.page import Page
from lvsim.report.style import panels, styled

from lvsim.report.view import StudyView  # isort: skip

HERE = Path(__file__).parent
RELEASES = ("first", "second")
STORES = HERE / "first/stores"
QUIETLY = {"workers": 1, "report": False, "quiet": True}
QUESTION = {"vary": "n", "between": (5, 200), "measure": "width", "target": 0.4, "tolerance": 0.1}
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def examples(page):
    """The language and the code of each block that a page of the manual runs or saves."""
    blocks = BLOCK.findall(page.read_text(encoding="utf-8")) if page.exists() else []
    return [(kind, code) for kind, code in blocks if kind in ("python", "sh") or "# file:" in code]


def studies(release):
    """A release's study files, but for that of real data."""
    return sorted(path for path in HERE.glob(f"{release}/studies/**/*.toml") if path.stem != "star")


def public_objects():
    """The public names, and one object of each kind that they return."""
    data = lvsim.generate("paper", n=300, p=2, seed=1)
    table = pd.DataFrame(data.X, columns=["a", "b"]).assign(arm=data.treatment, y=data.outcome)
    fit = lvsim.fit(data.X, data.treatment, data.outcome, 2, method="algorithm1")
    default = lvsim.fit(data.X, data.treatment, data.outcome)
    results = lvsim.load(STORES / "built_in")
    return {name: getattr(lvsim, name) for name in lvsim.__all__} | {
        "data": data,
        "a_fit": fit,
        "default_fit": default,
        "mixture": fit.arms[0],
        "bootstrap": fit.bootstrap(3, workers=1),
        "posterior": default.posterior(draws=100, chains=2, workers=1),
        "table_fit": lvsim.fit_table(table, "y", "arm", ["a", "b"], 2, method="algorithm1"),
        "results": results,
        "Page": Page,
        "StudyView": StudyView,
        "panels": panels,
        "styled": styled,
    }


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def flags():
    """By command: the spellings of its options, its arguments, and which are required."""
    group = typer.main.get_command(app)
    return {
        name: {spelling: p.required for p in command.params for spelling in p.opts}
        for name, command in {"lvsim": group, **group.commands}.items()
    }


def first_fits(path):
    """For replication 0 of a study's first cell: each method's name, table, data and result."""
    study = tomllib.loads(path.read_text(encoding="utf-8"))
    cell = {key: values[:1] for key, values in study["grid"].items()} | study.get("cells", [{}])[0]
    if isinstance(study["scenario"], list):
        cell["scenario"] = study["scenario"][0]
    for method, table in study["methods"].items():
        yield method, table, *lvsim.rebuild(path, 0, method=method, **cell)


def estimates(result):
    """The ψ of a fit, or the numbers in the dict that a user's method returned."""
    found = result.values() if isinstance(result, dict) else result.psi("gformula").estimate
    return [float(getattr(each, "estimate", each)) for each in found]


def accuracy(out):
    """How well the default fit does, with the numbers of versions given and with its verdict."""
    study = {
        "seed": 26,
        "scenario": "paper",
        "cells": [{"n": 300, "p": 4, "snr": 5}, {"n": 1000, "p": 2, "snr": 10}],
        "methods": {"stable": {}, "auto": {"base": "stable", "versions": "auto", "se": False}},
    }
    results = lvsim.run(study, out, replications=60, **QUIETLY)
    contrasts = results.summary(method="stable")
    contrasts = contrasts.query("estimator == 'gformula' and estimand == 'contrast'")
    found = contrasts.groupby("n")[["rmse", "coverage", "width"]].mean()
    fits = results.fits(method="auto")
    found["right_verdicts"] = (fits.versions_fitted == fits.versions_true).groupby(fits.n).mean()
    return found.rename(index=str).to_dict("index")
