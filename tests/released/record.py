"""Write the frozen files. Run as `python record.py`, with lvsim 0.1.0 on PYTHONPATH."""

import inspect
import json
import os
import re
from pathlib import Path

import survey

import lvsim
from lvsim.data.request import Request
from lvsim.model.options import OPTION_NAMES

# Public in spelling only: the manual does not name them.
INTERNAL = {"terms", "quantities", "of", "move_to", "set_responsibilities", "restart", "set_prior"}
INTERNAL |= {"current_information", "standardized", "sample", "design", "recipe", "draws", "fit"}
INTERNAL |= {"criteria", "population", "shown", "treatment_model", "clusters", "failures"}
FRAMES = "psi contrasts treatment_means coefficients selection diagnostics balance preparation"
FRAMES += " dropped_rows responsibilities"


def write_stores():
    os.chdir(survey.STORES)
    options = {"workers": 1, "report": False, "quiet": True}
    runs = {name: lvsim.run(f"{name}.toml", name, **options) for name in ("built_in", "target")}
    shards = [lvsim.run("own.toml", f"own-{at}", shard=(at, 2), **options).out for at in (1, 2)]
    runs["own"] = lvsim.merge(shards, "own", report=False)
    for name, results in runs.items():
        Path("frames", name).mkdir(parents=True)
        for frame in survey.FRAMES:
            getattr(results, frame)().to_parquet(f"frames/{name}/{frame}.parquet")
        Path("frames", name, "notices.json").write_text(json.dumps(results.notices) + "\n")
    for lock in Path().glob("*/store/lvsim.lock"):
        lock.unlink()


def interface():
    root = Path(lvsim.__file__).parent
    paths = (path.relative_to(root.parent).with_suffix("") for path in root.rglob("*.py"))
    modules = sorted(".".join(path.parts).removesuffix(".__init__") for path in paths)
    attributes, signatures, columns = [], {}, {}
    for owner, value in survey.public_objects().items():
        if inspect.isfunction(value) or owner in ("Data", "Page", "StudyView"):
            signatures[owner] = survey.parameters(value)
        if inspect.isfunction(value) or owner in ("InputError", "Fit", "Mixture", "Data"):
            continue
        for name in sorted(set(dir(value)) - INTERNAL):
            if name.startswith("_"):
                continue
            attributes.append(f"{owner}.{name}")
            member = getattr(value, name)
            if inspect.isfunction(member) or inspect.ismethod(member):
                signatures[f"{owner}.{name}"] = survey.parameters(member)
                if name in FRAMES.split():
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
    (survey.HERE / path).write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    if not (survey.STORES / "frames").exists():
        write_stores()
    write_json("interface.json", interface())
    write_json("studies/fits.json", {path.stem: survey.first_fits(path) for path in survey.STUDIES})
