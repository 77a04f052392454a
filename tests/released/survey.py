"""Descriptions of whichever lvsim is on the path, to compare one release with another."""

import inspect
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import lvsim
from lvsim.cli import app
from lvsim.report.page import Page
from lvsim.report.style import panels, styled

from lvsim.report.view import StudyView  # isort: skip

HERE = Path(__file__).parent
STORES = HERE / "stores"
STUDIES = sorted(path for path in HERE.glob("studies/**/*.toml") if path.stem != "star")
FRAMES = ("summary", "estimates", "fits", "traces", "fit_counts", "paired")


def public_objects():
    """The public names, and one object of each kind that they return."""
    data = lvsim.generate("paper", n=300, p=2, seed=1)
    table = pd.DataFrame(data.X, columns=["a", "b"]).assign(arm=data.treatment, y=data.outcome)
    fit = lvsim.fit(data.X, data.treatment, data.outcome, 2, method="algorithm1")
    results = lvsim.load(STORES / "built_in")
    return {name: getattr(lvsim, name) for name in lvsim.__all__} | {
        "data": data,
        "a_fit": fit,
        "mixture": fit.arms[0],
        "bootstrap": fit.bootstrap(3, workers=1),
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
    """By method, each ψ in replication 0 of the study's first cell."""
    study = tomllib.loads(path.read_text(encoding="utf-8"))
    cell = {key: values[:1] for key, values in study["grid"].items()}
    if isinstance(study["scenario"], list):
        cell["scenario"] = study["scenario"][0]
    found = {}
    for method in study["methods"]:
        fit = lvsim.rebuild(path, 0, method=method, **cell).fit
        psi = fit.values() if isinstance(fit, dict) else fit.psi("gformula").estimate
        found[method] = np.array(list(psi), float).tolist()
    return found
