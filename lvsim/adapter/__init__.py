"""The harness joined to the model: all that a study knows of arms, versions and ψ.

It fills in the harness's four contracts: `Catalogue` (what a study file may name), `Method`,
`Recorder` (a result set beside its truth) and `Vocabulary` (the columns of the results).
"""
