"""The steps of every family whose M-step has no closed form: Newton's method on a log density."""
