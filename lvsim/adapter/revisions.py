"""Which stored rows of the built-in methods and scenarios are still valid."""

# Raise a revision whenever the numbers of that method, or of a built-in scenario, change.
# Rows stored under the old revision are then stale, and the next run computes them again.
METHOD_REVISIONS = {"stable": 6, "algorithm1": 2, "published": 2, "oracle": 2, "pooled": 2}
# The same for the solver "newton" without penalties.
NEWTON_REVISION = 2
# A user's function has these in its key, and they never change. If it calls a method whose numbers
# have changed, the check of its stored rows finds that.
FIRST_REVISIONS = dict.fromkeys(("stable", "algorithm1", "published", "oracle", "pooled"), 2)
# The same for the choice of versions, family, spike and curves by the verdict.
VERDICT_REVISION = 5
SCENARIO_REVISION = 1
# Parameters that a scenario gained after a release. At their defaults its data are as they were.
ADDED_PARAMETERS = {"paper": ("family", "trials", "noise_ratio")}
