"""One arm's mixture: the problem, its starts and solvers, and the fitted result."""
