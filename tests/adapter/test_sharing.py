"""The methods of a study share a data set's set-up, and give what each would give alone."""

import pandas as pd

import lvsim

METHODS = {"oracle": {}, "published": {}, "stable": {}, "algorithm1": {"se": False}}


def test_a_methods_estimates_do_not_depend_on_the_methods_before_it(tmp_path):
    def estimates(name, methods):
        study = {"scenario": "paper", "grid": {"n": [300]}, "methods": methods}
        run = lvsim.run(study, tmp_path / name, replications=2, workers=1, report=False, quiet=True)
        frame = run.estimates().astype({"method": str})
        frame = frame.sort_values(["method", "replication"], kind="stable")
        return frame[["method", "estimate", "se", "lower"]].reset_index(drop=True)

    backwards = dict(reversed(METHODS.items()))
    pd.testing.assert_frame_equal(
        estimates("a", METHODS), estimates("b", backwards), check_exact=True
    )
