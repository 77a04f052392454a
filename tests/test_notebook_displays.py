"""What a notebook shows for a bare object."""

from html import escape
from types import SimpleNamespace

import lvsim


def test_a_bare_fit_shows_its_answer_and_its_parts_a_line():
    data = lvsim.generate("paper", n=600, seed=1)
    arms = [("<a>", "b")[arm] for arm in data.treatment]
    fit = lvsim.fit(data.X, arms, data.outcome, 2, method="algorithm1")
    shown = []
    fit._repr_pretty_(SimpleNamespace(text=shown.append), False)
    assert shown == [str(fit)]
    assert escape(str(fit)) in fit._repr_html_() and "<a>" not in fit._repr_html_()
    assert len(repr(fit.arms["b"])) < 100
    assert repr(data) == (
        "<Data: X is 600 × 10, versions (2, 2); "
        "it holds X, treatment, outcome, version, psi, means, family>"
    )


def test_a_real_table_of_lists_has_an_account_too():
    data = lvsim.Data([[0.1], [0.4]], [0, 1], [1.2, 3.1])
    assert repr(data) == "<Data: X is 2 × 1; it holds X, treatment, outcome>"
