"""How well a study's bias and SD agree with the published ones."""

import numpy as np
import pandas as pd

from lvsim.paper.simulation_tables import REPLICATIONS

LIMIT = 3  # combined Monte Carlo errors


def with_differences(rows: pd.DataFrame) -> pd.DataFrame:
    """Add to rows from `beside_published` their differences in combined Monte Carlo errors."""
    bias_mcse = rows["published_sd"] / np.sqrt(REPLICATIONS - 1)
    # The MCSE of an SD depends on the tails, which the paper does not give: take them from ours.
    scale = rows["published_sd"] / rows["sd"] * np.sqrt(rows["used"] / REPLICATIONS)
    sd_mcse = rows["sd_mcse"] * scale
    return rows.assign(
        published_bias_mcse=bias_mcse,
        published_sd_mcse=sd_mcse,
        bias_z=(rows["bias"] - rows["published_bias"]) / np.hypot(rows["bias_mcse"], bias_mcse),
        sd_z=(rows["sd"] - rows["published_sd"]) / np.hypot(rows["sd_mcse"], sd_mcse),
        sd_ratio=rows["sd"] / rows["published_sd"],
    )


def verdict(method: str, rows: pd.DataFrame) -> str:
    """The agreement of one method's rows from `with_differences`, in two sentences."""
    within = rows["bias_z"].abs() <= LIMIT
    return (
        f"{method}: the bias is within {LIMIT} combined Monte Carlo errors of the published one "
        f"for {within.sum()} of {len(rows)} contrasts ({within.mean():.1%}). The median ratio of "
        f"our SD to the published SD is {rows['sd_ratio'].median():.2f}."
    )
