"""A study of real data runs some of its analyses, and resumes."""

import pandas as pd
import pytest

import lvsim
from lvsim.errors import InputError


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr("lvsim.report.real_data.document.write_report", lambda *_: None)
    data = lvsim.generate("paper", n=300, p=2, seed=4)
    table = pd.DataFrame({"y": data.outcome, "arm": data.treatment, "x": data.X[:, 0]})
    table.to_csv(tmp_path / "table.csv")
    source = {"file": str(tmp_path / "table.csv"), "outcome": "y", "treatment": "arm"}
    methods = {"pooled": {"versions": 1}, "algorithm1": {"versions": 2}}
    return {"replications": 4, "data": source | {"covariates": ["x"]}, "methods": methods}


def test_only_what_is_missing_or_changed_is_resampled(study, tmp_path, capsys):
    def resumed(**options):
        results = lvsim.run(study, tmp_path / "out", workers=1, **options)
        lines = capsys.readouterr().err.splitlines()
        return results, [line.split()[2] for line in lines if "earlier run" in line]

    part, kept = resumed(only={"method": "algorithm1"})
    assert list(part.fits) == ["algorithm1"] and not kept
    whole, kept = resumed()
    assert kept == ["algorithm1"]
    afresh = whole.fits["algorithm1"].bootstrap(4, workers=1)
    for name in ("psi", "effects", "coefficients"):
        assert getattr(whole.bootstraps["algorithm1"], name)().equals(getattr(afresh, name)())

    study["methods"]["algorithm1"]["max_iter"] = 400
    assert resumed()[1] == ["pooled"]
    for path in (tmp_path / "out/store/refits").iterdir():
        path.write_text("{")
    assert not resumed()[1]
    table = pd.read_csv(study["data"]["file"])
    table.assign(y=table["y"] + (table.index == 0)).to_csv(study["data"]["file"])
    assert not resumed()[1]


@pytest.mark.parametrize(
    ("only", "message"), [({"n": 5}, "--only method=pooled"), ({"method": "poled"}, "pooled")]
)
def test_only_takes_the_name_of_an_analysis(study, only, message):
    with pytest.raises(InputError, match=message):
        lvsim.run(study, only=only, report=False)
