"""Hidden Markov models beside hmmlearn, and mixtures beside a random intercept of their size.

hmmlearn starts from k-means and runs until an iteration gains under 0.001. It gives no SEs.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

import mcem_jax as mc
from benchmarks.measure import Measured, apart, medians, peer, show, timed
from mcem_jax.model.kinds.base import BaseModel
from tests.model.structure import models

CHAINS = {
    "2 states, 500 steps": (2, [500]),
    "2 states, 30,000 steps": (2, [30_000]),
    "4 states, 30,000 steps": (4, [30_000]),
    "4 states, 100,000 steps": (4, [100_000]),
    "200 series": (2, np.random.default_rng(0).integers(20, 200, 200).tolist()),
}
Call = Callable[[], str]
_MOST_TURNS = 25  # enough for a median to see through the drift in a machine's speed
_MOST_SECONDS = 20  # of turns, so that the slow cases take fewer


def fitted(model: BaseModel, data: dict[str, np.ndarray]) -> Call:
    def run() -> str:
        fit = mc.fit(model, data)
        return f"{fit.status}, {fit.loglik:.2f}"

    return run


def hidden_markov(states: int, lengths: list[int]) -> Call:
    who = np.repeat(np.arange(len(lengths)), lengths)
    return fitted(
        models.hidden_markov(states, "who"), {"y": models.regimes(len(who), states), "who": who}
    )


def hmmlearn(states: int, lengths: list[int]) -> Call:
    y, kind = models.regimes(sum(lengths), states)[:, None], peer("hmmlearn.hmm").GaussianHMM

    def run() -> str:
        options = {"params": "tmc", "init_params": "tmc", "implementation": "scaling"}
        model = kind(states, "tied", n_iter=1000, tol=1e-3, random_state=0, **options)
        model.startprob_ = np.full(states, 1 / states)
        return f"{model.fit(y, lengths).score(y, lengths):.2f}"

    return run


def growth(plain: bool) -> Call:
    return fitted(mc.glmm("y ~ t + (1|id)") if plain else models.growth, models.growth_data(500))


def sites(plain: bool) -> Call:
    model = mc.glmm("y ~ (1|site)", "poisson") if plain else models.n_mixture
    return fitted(model, models.site_data(200))


def in_turns(make_ours: Callable[[], Call], make_other: Callable[[], Call]) -> Measured:
    """Our first call, before the other adds to the memory; then both, by turns. The result has
    the two answers, and the `medians` of the turns."""
    ours = make_ours()
    first = timed(ours, 1)
    other = make_other()
    answers = first.result, other()
    turns: list[tuple[float, float]] = []
    while len(turns) < _MOST_TURNS and np.sum(turns) < _MOST_SECONDS:
        (our_seconds,) = timed(ours, 1).seconds
        (other_seconds,) = timed(other, 1).seconds
        turns.append((our_seconds, other_seconds))
    return first._replace(result=(answers, medians(turns)))


if __name__ == "__main__":
    cases = {
        n: (partial(hidden_markov, *job), partial(hmmlearn, *job)) for n, job in CHAINS.items()
    }
    cases |= {f.__name__: (partial(f, False), partial(f, True)) for f in (growth, sites)}
    rows = []
    for name, (make_ours, make_other) in cases.items():
        first = apart(in_turns, make_ours, make_other)
        if first:
            answers, repeated = first.result
            rows.append([name, *answers, first.seconds[0], *repeated, first.mebibytes])
    headings = ["", "ours", "the other", "first, s", "compiled, s", "other, s", "ratio", "MiB"]
    show(__doc__, headings, rows, left=3)
