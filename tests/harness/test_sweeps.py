"""A sweep is the same methods as those written out, with a column for each option."""

from pathlib import Path

import pytest

import lvsim
from lvsim.adapter.study import build_study
from lvsim.harness.spec.studyfile import read_study


def draw(rng, *, n):
    return lvsim.Draw(rng.normal(size=n), {"mean": 0})


def shrunk(x, *, factor=1, se="none"):
    return {"mean": factor * x.mean()}


def study(sweep, **more):
    methods = {"shrunk": shrunk, "half": {"function": shrunk, "factor": 0.25}}
    return {"scenario": draw, "grid": {"n": [5]}, "methods": methods, "sweep": sweep} | more


def test_swept_options_are_columns_and_filters_and_share_rows_with_written_methods(tmp_path):
    settings = {"replications": 4, "workers": 1, "report": False, "quiet": True}
    swept = study({"shrunk": {"factor": [0.5, 2], "se": ["a", "b"]}}, baseline="shrunk")
    results = lvsim.run(swept, tmp_path, **settings)
    assert results.baseline == "shrunk_0.5_a"
    assert list(results.summary()["factor"]) == [0.5, 0.5, 2, 2, 0.25]
    for frame in (results.estimates(), results.fits(), results.paired(), results.fit_counts()):
        assert list(frame.columns[-2:]) == ["factor", "se_"]
    assert list(lvsim.load(tmp_path).summary(factor=2, se_="b")["method"]) == ["shrunk_2_b"]
    assert len(results.summary(method="shrunk")) == 4

    chunks = sorted(tmp_path.glob("store/chunks/*"))
    written = study({}, methods={"twice": {"function": shrunk, "factor": 2, "se": "b"}})
    assert len(lvsim.run(written, tmp_path, **settings).estimates()) == 4
    assert sorted(tmp_path.glob("store/chunks/*")) == chunks


def test_the_bundled_sweep_keeps_the_released_methods():
    released = Path(__file__).parents[1] / "released/second/studies/em-variants.toml"
    old, new = (build_study(*read_study(each)).methods for each in (released, "em-variants"))
    assert [(name, new[name].key) for name in new if name in old] == [
        (name, method.key) for name, method in old.items()
    ]


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"shrunk": {"facter": [1, 2]}}, "Did you mean 'factor'"),
        ({"shrink": {"factor": [1]}}, "Did you mean 'shrunk'"),
        ({"shrunk": {"n": [1, 2]}}, "grid key.*Rename"),
        ({"half": {"factor": [1, 2]}}, "Remove it from one"),
        ({"shrunk": {"factor": []}}, "at least one value"),
        ({"shrunk": {"factor": [1, 1]}}, "Remove a repeated value"),
        ({"shrunk": {"factor": [1], "name": "{fact}"}}, "not swept"),
        ({"shrunk": {"factor": range(10**6), "se": range(10**6)}}, "limit of 100. Sweep fewer"),
        ({"factor": [1, 2]}, r"\[sweep.NAME\]"),
    ],
)
def test_a_bad_sweep_is_refused_with_its_remedy(sweep, message):
    with pytest.raises(lvsim.InputError, match=message):
        build_study(study(sweep))
