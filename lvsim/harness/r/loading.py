"""A user's R file, read as text with the files that it sources, and loaded into R."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from lvsim.data.read.text import decode
from lvsim.errors import InputError
from lvsim.harness.keys import content_key
from lvsim.harness.r.process import RError, RProcess

_SOURCED = re.compile(r"""\bsource\(\s*(?:file\s*=\s*)?["']([^"'\n]+)["']""")


class Script(NamedTuple):
    """The `texts` of a file in `folder` and, after it, of those that it sources, by name."""

    folder: str
    texts: dict[str, str]
    key: str

    @classmethod
    def read(cls, path: Path) -> "Script":
        texts: dict[str, str] = {}
        wanted = [path.name]
        for name in wanted:
            if name not in texts and (path.parent / name).is_file():
                text = decode((path.parent / name).read_bytes(), name)
                texts[name] = re.sub(r"\r\n?", "\n", text)
                wanted += _SOURCED.findall(texts[name])
        return cls(str(path.parent), texts, content_key(list(texts.values())))

    def functions(self) -> dict[str, Any]:
        """Its functions, as `server.R` describes them. R is started and loads it if need be."""
        process, key = RProcess.current(), self.key + self.folder
        if key not in process.loaded:
            try:
                answer = process.ask({"key": key, "folder": self.folder, "texts": self.texts})
                if answer.failure:
                    raise RError(answer.failure[0])
            except RError as error:
                cause = " ".join(str(error).split())
                raise InputError(
                    f"R cannot load {next(iter(self.texts))}: {cause}. Mend the file, or install "
                    "in R the packages that it needs."
                ) from None
            process.loaded[key] = answer.value
        return process.loaded[key]
