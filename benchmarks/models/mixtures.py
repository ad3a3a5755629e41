"""Hidden Markov models beside hmmlearn, and mixtures beside a random intercept of their size.

hmmlearn starts from k-means and runs until an iteration gains under 0.001. It gives no SEs.
"""

from functools import partial
from typing import Any

import numpy as np

import mcem_jax as mc
from benchmarks.measure import Measured, apart, peer, show, timed
from tests.model.structure import models

CHAINS = {
    "2 states, 500 steps": (2, [500]),
    "2 states, 30,000 steps": (2, [30_000]),
    "4 states, 30,000 steps": (4, [30_000]),
    "4 states, 100,000 steps": (4, [100_000]),
    "200 series": (2, np.random.default_rng(0).integers(20, 200, 200).tolist()),
}


def fitted(model: Any, data: Any) -> Measured:
    found = timed(lambda: mc.fit(model, data), 3 if len(data["y"]) < 50_000 else 2)
    return found._replace(result=f"{found.result.status}, {found.result.loglik:.2f}")


def hidden_markov(states: int, lengths: list[int]) -> Measured:
    who = np.repeat(np.arange(len(lengths)), lengths)
    return fitted(
        models.hidden_markov(states, "who"), {"y": models.regimes(len(who), states), "who": who}
    )


def hmmlearn(states: int, lengths: list[int]) -> Measured:
    y, kind = models.regimes(sum(lengths), states)[:, None], peer("hmmlearn.hmm").GaussianHMM

    def run() -> str:
        options = {"params": "tmc", "init_params": "tmc", "implementation": "scaling"}
        model = kind(states, "tied", n_iter=1000, tol=1e-3, random_state=0, **options)
        model.startprob_ = np.full(states, 1 / states)
        return f"{model.fit(y, lengths).score(y, lengths):.2f}"

    return timed(run)


def growth(plain: bool) -> Measured:
    return fitted(mc.glmm("y ~ t + (1|id)") if plain else models.growth, models.growth_data(500))


def sites(plain: bool) -> Measured:
    model = mc.glmm("y ~ (1|site)", "poisson") if plain else models.n_mixture
    return fitted(model, models.site_data(200))


if __name__ == "__main__":
    pairs = {
        n: (partial(hidden_markov, *job), partial(hmmlearn, *job)) for n, job in CHAINS.items()
    }
    pairs |= {f.__name__: (partial(f, False), partial(f, True)) for f in (growth, sites)}
    rows = []
    for name, functions in pairs.items():
        ours, other = map(apart, functions)
        if ours and other:
            times = min(ours.seconds), min(other.seconds)
            rows.append(
                [
                    name,
                    ours.result,
                    other.result,
                    ours.seconds[0],
                    *times,
                    times[1] / times[0],
                    ours.mebibytes,
                ]
            )
    headings = ["", "ours", "the other", "first, s", "compiled, s", "other, s", "ratio", "MiB"]
    show(__doc__, headings, rows, left=3)
