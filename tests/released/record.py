"""Write a release's frozen files. Run `python record.py FOLDER`, with the release on PYTHONPATH."""

import inspect
import json
import os
import pickle
import re
import shutil
import sys
import tomllib
from base64 import b64decode, b64encode
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import survey

import lvsim
from lvsim.data.request import Request
from lvsim.model.options import OPTION_NAMES

CLONE = Path(lvsim.__file__).parents[1]
PAGES = [CLONE / "README.md", *sorted(CLONE.glob("docs/*.md"))]
# The manual has these words, but not as attributes of the objects that hold them.
INTERNAL = {"plan", "sample", "design", "draws", "fit", "terms", "population", "criteria", "of"}
INTERNAL |= {"doubts", "labels", "options", "quantities", "verdicts", "control", "seed"}
INTERNAL |= {"collapsed", "entropy"}
CONSTRUCTORS = ("Data", "Draw", "Estimate", "Shape", "Page", "StudyView")
# Their instances are surveyed in their place.
CLASSES = ("InputError", "Fit", "TableFit", "Mixture", "Data", "Bootstrap", "Posterior", "Results")
FRAMES = "psi contrasts treatment_means coefficients selection diagnostics balance preparation"
FRAMES += " dropped_rows responsibilities effects version_effects verdict shares"
STORE_FRAMES = ("summary", "estimates", "fits", "traces", "fit_counts", "paired", "warnings")
# A measure that is given as an object, as in a notebook, is stored as its bytecode.
NOTEBOOK = "def largest(estimates):\n    return estimates.estimate.max()"


def copy_programs(folder):
    (folder / "manual").mkdir()
    for page in PAGES:
        if blocks := [f"```{kind}\n{code}```\n" for kind, code in survey.examples(page)]:
            (folder / "manual" / page.name).write_text("\n".join(blocks), encoding="utf-8")
    shutil.copytree(
        CLONE / "studies/examples",
        folder / "studies/examples",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for path in CLONE.glob("studies/*.toml"):
        shutil.copy(path, folder / "studies")


def write_stores():
    """In the current folder, which holds their study files."""
    exec(compile(NOTEBOOK, "notebook", "exec"), notebook := {"__name__": "__main__"})
    named = tomllib.loads(Path("named.toml").read_text())
    named["measures"]["largest"] = notebook["largest"]
    sharded = {"own": "own.toml", "named": "named.toml", "notebook": named}
    for name in ("built_in", "target"):
        lvsim.run(f"{name}.toml", name, **survey.QUIETLY)
    for name, study in sharded.items():
        runs = [lvsim.run(study, f"{name}-{at}", shard=(at, 2), **survey.QUIETLY) for at in (1, 2)]
        lvsim.merge([run.out for run in runs], name, report=False)
    answers = lvsim.solve("solved.toml", "solved", **survey.QUESTION, **survey.QUIETLY)
    for manifest in Path().glob("*/store/manifest.json"):
        hide_folder(manifest)
    for name in ("built_in", "target", "solved", *sharded):
        results = lvsim.load(name)
        Path("frames", name).mkdir(parents=True)
        for frame in STORE_FRAMES:
            if name != "solved" or frame == "summary":
                getattr(results, frame)().to_parquet(f"frames/{name}/{frame}.parquet")
        Path("frames", name, "notices.json").write_text(json.dumps(results.notices) + "\n")
    answers.to_parquet("frames/answers.parquet")
    for lock in Path().glob("*/store/lvsim.lock"):
        lock.unlink()


def hide_folder(manifest):
    """Have the stored measures name a folder that exists nowhere, as on another user's machine."""
    text = manifest.read_text(encoding="utf-8")
    for measure in json.loads(text)["measures"].values():
        function = pickle.loads(b64decode(measure["code"]))
        sources = {
            name: replace(source, path=f"/study/{Path(source.path).name}")
            for name, source in function.files.sources.items()
        }
        files = replace(function.files, folder=function.files.folder and "/study", sources=sources)
        code = b64encode(pickle.dumps(replace(function, files=files))).decode()
        text = text.replace(measure["code"], code)
    manifest.write_text(text, encoding="utf-8")


def offered():
    """The names that the manual sets as code, or that its examples take from an object."""
    names = set()
    for page in PAGES:
        if page.stem != "architecture":
            prose = survey.BLOCK.sub("", page.read_text(encoding="utf-8"))
            names |= {*re.findall(r"`(?:[\w.]+\.)?(\w+)[^`]*`", prose)}
            names |= {*re.findall(r"\.(\w+)", "".join(code for _, code in survey.examples(page)))}
    return {name for name in names - INTERNAL if not name.startswith("_")}


def interface():
    paths = (path.relative_to(CLONE).with_suffix("") for path in CLONE.glob("lvsim/**/*.py"))
    modules = sorted(".".join(path.parts).removesuffix(".__init__") for path in paths)
    attributes, signatures, columns, names = [], {}, {}, offered()
    for owner, value in survey.public_objects().items():
        if inspect.isfunction(value) or owner in CONSTRUCTORS:
            signatures[owner] = survey.parameters(value)
        if inspect.isfunction(value) or owner in CLASSES:
            continue
        for name in sorted(names & set(dir(value)) - set(dir(tuple))):
            attributes.append(f"{owner}.{name}")
            member = getattr(value, name)
            if inspect.isfunction(member) or inspect.ismethod(member):
                signatures[f"{owner}.{name}"] = survey.parameters(member)
            if inspect.ismethod(member) and name in FRAMES.split():
                frame = member()
                columns[f"{owner}.{name}"] = [list(frame.index.names), list(frame.columns)]
    return {
        "modules": [module for module in modules if module != "lvsim.__main__"],
        "all": lvsim.__all__,
        "attributes": attributes,
        "signatures": signatures,
        "options": {
            "fit": OPTION_NAMES,
            "fit_mixture": OPTION_NAMES,
            "fit_table": [*OPTION_NAMES, "max_versions", *list(Request.model_fields)[3:]],
        },
        "columns": columns,
        "flags": survey.flags(),
    }


def write_json(path, content):
    """Indented, but with each innermost list on one line."""
    text = json.dumps(content, indent=1, ensure_ascii=False)
    text = re.sub(r"\[\n([^\[\]{}]*)\n *\]", lambda m: f"[{' '.join(m[1].split())}]", text)
    path.write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    folder = survey.HERE.absolute() / sys.argv[1]
    if not (folder / "manual").exists():
        copy_programs(folder)
    if not (folder / "stores/frames").exists():
        os.chdir(folder / "stores")
        write_stores()
    write_json(folder / "interface.json", interface())
    fits = {
        path.stem: {name: survey.estimates(result) for name, *_, result in survey.first_fits(path)}
        for path in survey.studies(folder.name)
    }
    write_json(folder / "studies/fits.json", fits)
    with TemporaryDirectory() as out:
        write_json(folder / "accuracy.json", survey.accuracy(out))
