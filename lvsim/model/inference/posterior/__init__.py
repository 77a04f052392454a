"""The full Bayesian form of `stable`, and the default intervals that rest on it."""
