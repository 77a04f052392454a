"""Remake the manual's pictures in docs/pictures, or only those that are named.

    python -m studies.pictures [PAGE ...]

Each is what the opening example of its page gives. That of `reports` needs Chromium.
"""

import argparse
import contextlib
import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from PIL import Image

import lvsim
from lvsim.report.style import render

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "studies" / "examples"
MOST_BYTES = 80_000
PIXELS_PER_INCH = 130


def opening(page: str) -> dict[str, Any]:
    """The names that the first Python example of a page defines."""
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    names: dict[str, Any] = {}
    exec(re.findall(r"^```python\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)[0], names)
    return names


def example(name: str, report: bool = False) -> Any:
    return lvsim.run(EXAMPLES / f"{name}.toml", name, workers=1, report=report, quiet=True)


def drawn(figure: Figure) -> Image.Image:
    return Image.open(BytesIO(render(figure).png))


def trial() -> Image.Image:
    opening("your-own-data")
    fit = lvsim.fit_table("trial.csv", "score", "arm", ["age", "site"], control="control")
    return drawn(fit.plot("versions"))


def search() -> Image.Image:
    question: dict[str, Any] = {"vary": "n", "between": (5, 500), "target": 0.8}
    lvsim.solve(EXAMPLES / "t_tests.toml", out="found", only={"gap": 0.5}, workers=1, **question)
    return Image.open(BytesIO(Path("found/figures/search.png").read_bytes()))


def screenshot() -> Image.Image:
    only = {"n": 500, "p": 10, "versions": "2x2", "method": "stable"}
    lvsim.run("paper", "demo", only=only, replications=5, workers=1, quiet=True)
    browser = ["chromium", "--headless", "--no-sandbox", "--disable-background-networking"]
    window = ["--hide-scrollbars", "--window-size=900,1000", "--screenshot=page.png"]
    page = Path("demo/index.html").resolve().as_uri()
    subprocess.run([*browser, *window, page], check=True, capture_output=True)
    return Image.open(BytesIO(Path("page.png").read_bytes()))


PICTURES: dict[str, Callable[[], Image.Image]] = {
    "your-own-data": trial,
    "effects": lambda: drawn(opening("effects")["fit"].plot("balance")),
    "intervals": lambda: drawn(opening("intervals")["fit"].plot("psi")),
    "designs": lambda: drawn(opening("designs")["fit"].plot("overlap")),
    "censoring": lambda: drawn(opening("censoring")["fit"].plot("versions")),
    "sites": lambda: drawn(opening("sites")["fit"].plot("sites")),
    "families": lambda: drawn(opening("families")["fit"].plot("versions")),
    "verdict": lambda: drawn(opening("verdict")["fit"].plot("versions")),
    "first-study": lambda: drawn(example("t_tests").plot("rejection")),
    "writing-a-study": lambda: drawn(
        example("kang_schafer").plot("rmse", x="approach", pi_model="incorrect")
    ),
    "em-variants": lambda: drawn(example("own_solver").race().plot("data-profiles")),
    "solve": search,
    "reports": screenshot,
}


def save(image: Image.Image, path: Path) -> None:
    scale = PIXELS_PER_INCH / image.info.get("dpi", [PIXELS_PER_INCH])[0]
    size = round(scale * image.width), round(scale * image.height)
    small = image.convert("RGB").resize(size, Image.Resampling.LANCZOS)
    small.quantize(96, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )
    if path.stat().st_size > MOST_BYTES:
        raise SystemExit(f"{path} has more than {MOST_BYTES:,} bytes.")


def main() -> None:
    parser = argparse.ArgumentParser("python -m studies.pictures", description=__doc__)
    parser.add_argument("pages", nargs="*", metavar="PAGE", help=", ".join(PICTURES))
    pages = parser.parse_args().pages or list(PICTURES)
    if unknown := [page for page in pages if page not in PICTURES]:
        parser.error(f"unknown page {unknown[0]!r}; choose from {', '.join(PICTURES)}")
    for page in pages:
        began = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            save(PICTURES[page](), ROOT / "docs" / "pictures" / f"{page}.png")
        print(f"{page}: {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
