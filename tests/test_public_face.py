"""Every public name explains itself, and the examples that need no files are true."""

import doctest
import inspect
import pydoc
import re
from pathlib import Path

import pytest

import lvsim
from lvsim.model.options import OPTION_NAMES
from lvsim.roles import ROLES


@pytest.mark.parametrize("name", sorted(set(lvsim.__all__) - {"InputError"}))
def test_a_public_name_has_a_readable_signature_and_an_example(name):
    public = getattr(lvsim, name)
    text = inspect.getdoc(public)
    if inspect.isfunction(public):
        signature = inspect.signature(public)
        assert len(str(signature)) < 1600 and "_SupportsArray" not in str(signature)
        assert "Any" not in str(signature.return_annotation).partition("[")[0]
        assert "Parameters\n" in text and "Returns\n" in text
    example = doctest.DocTestParser().get_doctest(text, {"lvsim": lvsim}, name, None, 0)
    assert example.examples
    if public.__module__.startswith(("lvsim.model", "lvsim.scenarios", "lvsim.families")):
        assert not doctest.DocTestRunner().run(example).failed


def test_no_family_knows_of_weights_or_sites_and_nothing_imports_by_a_string():
    package = Path(lvsim.__file__).parent
    for path in (package / "families").glob("*.py"):
        assert not re.search(r"weight|\bsites?\b", path.read_text(encoding="utf-8"), re.I), path
    for path in package.glob("*/**/*.py"):
        assert not re.search(r"import_module\(\s*f?.lvsim", path.read_text(encoding="utf-8")), path


def test_the_help_of_a_fit_names_every_option_in_short_lines():
    text = pydoc.render_doc(lvsim.fit, renderer=pydoc.plaintext)
    assert max(map(len, text.splitlines())) <= 110
    assert all(f"\n    {name}\n" in text for name in [*OPTION_NAMES, *ROLES])
