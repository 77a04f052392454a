"""A solver of your own: adaptive over-relaxed EM, which lengthens EM's step while that pays.

A solver is a generator. It gets an `lvsim.Problem` and the parameters after the first M-step, and
yields the parameters after each iteration. lvsim applies the stop rule, and counts and traces.
"""

from collections.abc import Iterator

import numpy as np

import lvsim

GROWTH = 1.5


def overrelaxed(problem: lvsim.Problem, theta: np.ndarray) -> Iterator[np.ndarray]:
    stretch = GROWTH
    while True:
        plain = problem.em_step(theta)
        to_beat = problem.objective(plain)
        # Every vector is a valid theta, so a long step needs no constraints.
        bold = theta + stretch * (plain - theta)
        if problem.objective(bold) > to_beat:
            theta, stretch = bold, stretch * GROWTH
        else:
            theta, stretch = plain, GROWTH
        yield theta
