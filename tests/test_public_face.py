"""Every public name explains itself, and the examples that need no files are true."""

import doctest
import inspect

import pytest

import lvsim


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
