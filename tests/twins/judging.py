"""Small random models, each written in several ways, against an exact likelihood in NumPy.

A seed settles a model's structure by its remainder on division by `STRUCTURES`, and its data and
true parameters by the rest. Models of one structure share their programs.
"""

import time
import warnings
from typing import NamedTuple

import numpy as np

import mcem_jax as mc
from tests.twins import classes, grouped, series

KINDS = [grouped.Continuous] * 20 + [classes.LatentClass] * 6 + [classes.HiddenMarkov] * 12
KINDS += [series.Series] * 4
STRUCTURES = len(KINDS)
CAUSES = ("index past the end", "jump", "corner", "support of the site")
STEP = 0.1  # standard errors, for differences of the exact log-likelihood
BENT = 0.1  # a curvature this far from 1 may come from a ridge that bends within one step
MOST_JUDGED = 5  # parameters of one fit


class Verdict(NamedTuple):
    way: str
    outcome: str  # a status, or the cause of a refusal
    fault: str
    seconds: float


def case(seed):
    structure = seed % STRUCTURES
    kind = KINDS[structure]
    return kind(structure - KINDS.index(kind), np.random.default_rng(seed))


def judge(seed, ways=None, max_seconds=60):
    twin = case(seed)
    for way, (model, data, options) in twin.ways().items():
        if ways and way not in ways:
            continue
        began = time.perf_counter()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                fit = mc.fit(model, data, progress=False, max_seconds=max_seconds, **options)
        except ValueError as error:
            cause = next((cause for cause in CAUSES if cause in str(error)), None)
            outcome = f"refused: {cause or error}"
            fault = "" if cause and twin.may_be_refused else "a sound model was refused"
        else:
            outcome, fault = fit.status, fault_of(fit, twin.loglik) if fit.converged else ""
        yield Verdict(way, outcome, fault, time.perf_counter() - began)


def differences(height, line, step):
    back, top, on = (height(share * step * line) for share in (-1, 0, 1))
    return (on - back) / (2 * step), (2 * top - on - back) / step**2


def fault_of(fit, loglik):
    """Along the line on which the others keep their best values, a parameter's profile has slope 0
    and curvature 1, in standard errors."""
    values, cov = fit.to_frame().estimate.to_numpy(), np.nan_to_num(fit.cov)
    errors, (low, high) = np.sqrt(np.diag(cov)), fit._header.bounds

    def at(move):
        with np.errstate(all="ignore"):
            return loglik(fit._header.split(values + move))

    top = at(0)
    if not abs(fit.loglik - top) < 0.02 + 4 * fit.loglik_mcse:
        return f"the log-likelihood is {fit.loglik:.3f}, not {top:.3f}"
    free = np.flatnonzero(errors > 0)
    for place in np.unique(
        free[np.linspace(0, len(free) - 1, MOST_JUDGED * free.any(), dtype=int)]
    ):
        line, mcse = cov[place] / errors[place], fit.to_frame().mcse.iloc[place] / errors[place]
        with np.errstate(all="ignore"):
            room = np.nanmin(np.minimum(values - low, high - values) / abs(line))
        step = min(STEP, room / 10)
        slope, curvature = differences(at, line, step)
        if abs(curvature - 1) > BENT:
            slope, curvature = differences(at, line, step / 10)
        if abs(slope) > 0.05 + 4 * mcse:
            return f"{fit.names[place]} is {slope:.2f} SE from the maximum"
        if not abs(curvature - 1) < 0.2:
            return f"the information on {fit.names[place]} is {1 / curvature:.2f} of the true one"
    return ""
