"""The example of Morris, White and Crowther (2019): three models for one log hazard ratio."""

import numpy as np
from scipy.optimize import brentq

import lvsim

Trial = tuple[np.ndarray, np.ndarray, np.ndarray]  # time, event, treated


def trial(rng: np.random.Generator, *, gamma: float, n: int = 300) -> lvsim.Draw:
    """Weibull times with the hazard 0.1 γ t^(γ−1) exp(−0.5 treated), censored at 5."""
    treated = rng.random(n) < 0.5
    time = (rng.exponential(size=n) / (0.1 * np.exp(-0.5 * treated))) ** (1 / gamma)
    return lvsim.Draw((np.minimum(time, 5), time < 5, treated), truth={"log_hr": -0.5})


def exponential(data: Trial) -> dict[str, lvsim.Estimate]:
    time, event, treated = data
    events, exposure = np.bincount(treated, event), np.bincount(treated, time)
    log_hr = np.diff(np.log(events / exposure)).item()
    return {"log_hr": lvsim.Estimate(log_hr, se=np.sqrt(np.sum(1 / events)))}


def weibull(data: Trial) -> dict[str, lvsim.Estimate]:
    time, event, treated = data
    events, log_time = np.bincount(treated, event), np.log(time)

    def hazard(shape: float) -> np.ndarray:  # cumulative, with each arm's rate at its maximum
        return time**shape * (events / np.bincount(treated, time**shape))[treated.astype(int)]

    shape = brentq(lambda s: events.sum() / s + (event - hazard(s)) @ log_time, 0.1, 10)
    design = np.column_stack([treated, np.ones(len(time)), log_time])
    information = design.T * hazard(shape) @ design + np.diag([0, 0, events.sum() / shape**2])
    log_hr = np.diff(np.log(events / np.bincount(treated, time**shape))).item()
    return {"log_hr": lvsim.Estimate(log_hr, se=np.sqrt(np.linalg.inv(information)[0, 0]))}


def cox(data: Trial) -> dict[str, lvsim.Estimate]:
    _, event, treated = (column[np.argsort(-data[0])] for column in data)  # the latest first
    ones, zeros = np.cumsum(treated)[event], np.cumsum(~treated)[event]  # at risk at each event

    def chance(log_hr: float) -> np.ndarray:  # that an event is in the treated arm
        return ones * np.exp(log_hr) / (ones * np.exp(log_hr) + zeros)

    log_hr = brentq(lambda b: np.sum(treated[event] - chance(b)), -10, 10)
    return {"log_hr": lvsim.Estimate(log_hr, se=(chance(log_hr) @ (1 - chance(log_hr))) ** -0.5)}
