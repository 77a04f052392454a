"""Recorded traces, reduced to one curve for each method: the median shortfall against cost."""

import numpy as np
import pandas as pd

from lvsim.report.simulation.view import StudyView

FLOOR = 1e-6  # a shortfall this small is drawn at the foot of the axis
GRIDS = {"seconds": np.geomspace(1e-6, 1e4, 201), "passes": np.geomspace(1, 1e7, 141)}
Curves = dict[str, dict[str, tuple[np.ndarray, np.ndarray]]]


def median_shortfalls(study: StudyView, methods: list[str]) -> Curves:
    """For each cost and traced method, the costs and the median shortfall after spending them.

    A fit's shortfall is how far its objective lies below the highest in its own trace, so the
    curve shows how fast a solver converges, whichever maximum it converges to.
    """
    curves: Curves = {cost: {} for cost in GRIDS}
    for method in methods:
        if not study.methods[method].get("trace"):
            continue
        shortfalls: dict[str, list[np.ndarray]] = {cost: [] for cost in GRIDS}
        for cell in study.cells:
            traces = study.results.traces(**cell, method=method)
            for cost, grid in GRIDS.items():
                shortfalls[cost] += _on_grid(traces, cost, grid)
        for cost, rows in shortfalls.items():
            if rows:
                median = np.maximum(np.median(rows, axis=0), FLOOR)
                # Nothing is drawn before most fits have begun, or after most have converged.
                shown = np.isfinite(median) & (np.r_[np.inf, median[:-1]] > FLOOR)
                curves[cost][method] = (GRIDS[cost][shown], median[shown])
    return curves


def _on_grid(traces: pd.DataFrame, cost: str, grid: np.ndarray) -> list[np.ndarray]:
    spent, objective = (traces[name].to_numpy(float) for name in (cost, "objective"))
    rows = []
    for steps in traces.groupby(["replication", "treatment"], observed=True).indices.values():
        highest = np.fmax.accumulate(objective[steps])
        shortfall = np.r_[np.inf, np.nan_to_num(highest[-1] - highest, nan=np.inf, posinf=np.inf)]
        rows.append(shortfall[np.searchsorted(spent[steps], grid, side="right")].astype("float32"))
    return rows
