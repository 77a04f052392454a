"""The commands that show and copy what comes with lvsim."""

import json
import re
from inspect import getmodule
from pathlib import Path
from typing import Annotated

from typer import Argument

from lvsim.errors import InputError, check_choice

_GUIDE = """
# What else a study file can hold (see docs/study-files.md, and `lvsim list` for the names).
# At the top, before the first table:
#   scenario = "my_file:function"   a scenario of your own, in a file beside this one
#   contrasts = "all"               every pair of versions, not only the consecutive ones
#   cells = [{n = 500, p = 10}]     chosen combinations, in place of [grid] or crossed with it
#   level = 0.9                     of the intervals; tests reject at 1 - level
#   time_limit = 30                 seconds per fit, after which it is stored as a failure
# Every combination of the values in [grid] is a cell. Each table under [methods] is a method:
#
# [methods.accelerated]             # a variant of a built-in method
# base = "algorithm1"
# solver = "squarem"                # also: init, starts, stop, tol, max_iter, versions, se, trace
# family = "student"                # or "true", or "my_file:Class"; also: spike, curves, control
#
# [methods.mine]                    # a method of your own
# function = "my_file:function"
#
# [measures]                        # functions of one quantity's estimates
# mine = "my_file:function"
#
# [target]                          # in place of `replications`
# mcse = 0.01                       # run each cell until its biases are this precise
# max_replications = 10000
# measure = "coverage"              # or this measure, in place of the bias
"""


def list_command() -> None:
    """List the bundled studies, scenarios, methods, families, solvers and starts."""
    from lvsim.families import FAMILIES
    from lvsim.harness.spec.studyfile import bundled_studies, read_toml
    from lvsim.model.options import INITS, METHODS, SOLVERS
    from lvsim.scenarios import NAMED

    studies = {name: read_toml(path) for name, path in bundled_studies().items()}
    sections = {
        "Studies": {name: tables.get("description", "") for name, tables in studies.items()},
        "Scenarios": {name: function.__doc__ or "" for name, function in NAMED.items()},
        "Methods": METHODS,
        "Families": {name: getmodule(type(each)).__doc__ or "" for name, each in FAMILIES.items()},
        "Solvers": SOLVERS,
        "Starts (init)": INITS,
    }
    width = max(len(name) for entries in sections.values() for name in entries)
    for at, (title, entries) in enumerate(sections.items()):
        print(f"\n{title}" if at else title)
        for name, text in entries.items():
            first_sentence = re.split(r"(?<=[a-z)]\.)\s", " ".join(text.split()))[0]
            print(f"  {name:{width}}  {first_sentence}")


def new_command(
    study: Annotated[str, Argument(metavar="STUDY", help="A bundled study; see `lvsim list`.")],
    file: Annotated[Path, Argument(metavar="FILE", help="The TOML file to create.")],
) -> None:
    """Write an editable, commented copy of a bundled study."""
    from lvsim.harness.spec.studyfile import bundled_studies, read_toml

    bundled = bundled_studies()
    original = bundled[check_choice("study", study, bundled)]
    # Under a name of its own, the copy's results do not land on those of the original.
    name = f"name = {json.dumps(file.stem, ensure_ascii=False)}"
    text = original.read_text(encoding="utf-8")
    text = re.sub(r'(?m)^name *= *".*?"', lambda _: name, text, count=1)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("x", encoding="utf-8") as copy:
            copy.write(text if "data" in read_toml(original) else text + _GUIDE)
    except OSError as error:
        cause = "it exists already" if file.exists() else error.strerror
        raise InputError(f"Cannot create {file}: {cause}. Choose another name.") from None
    print(f"Wrote {file}. Edit it, then run: lvsim run {file}")
