"""The command that gives a run's results, as its provenance records it."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lvsim.harness.spec.grid import label


def command_for(
    verb: str, study: str | Path | Mapping[str, Any], only: Mapping[str, Any], **options: Any
) -> str:
    """`lvsim <verb>` with the `options` that are not None. Give those that affect the results."""
    if isinstance(study, Mapping):
        return f"lvsim.{verb}(...) from Python"
    words = ["lvsim", verb, Path(study).name if Path(study).is_absolute() else str(study)]
    for name, value in options.items():
        if value is not None:
            words += [f"--{name}", *map(str, value if isinstance(value, tuple) else [value])]
    for key, wanted in only.items():
        for value in wanted if isinstance(wanted, list) else [wanted]:
            words += ["--only", f"{key}={label(value)}"]
    return shlex.join(words)
