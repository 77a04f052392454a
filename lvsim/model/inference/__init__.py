"""From fitted models to estimates, their intervals and their diagnostics."""
