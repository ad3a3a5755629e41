"""The paper's logit-normal run, 35 iterations of 10,000 draws, beside NumPy over 250 chains."""

import numpy as np

from benchmarks.measure import Measured, apart, show, timed
from tests import zoo

DRAWS, ITERATIONS, CHAINS = 10_000, 35, 250


def mcem_jax() -> Measured:
    import mcem_jax as mc

    model, data = mc.examples.logit_normal()
    options = {"method": mc.methods.fixed(DRAWS, ITERATIONS), "start": {"beta": 2, "sigma2": 1}}
    return timed(lambda: list(mc.fit(model, data, **options).params.values()), 4)


def numpy() -> Measured:
    """The same sampler and burn-in, with an M-step written by hand for this model."""
    data = zoo.logit_normal()[1]
    x, y = data["x"][:15, None, None], data["y"].reshape(10, 15).T[..., None]

    def run() -> list[float]:
        random, beta, sigma2 = np.random.default_rng(0), 2.0, 1.0
        u = random.normal(size=(10, CHAINS))

        def likelihood(u: np.ndarray) -> np.ndarray:
            return y.sum(0) * u - np.log1p(np.exp(beta * x + u)).sum(0)

        for iteration in range(ITERATIONS):
            current, kept = likelihood(u), []
            for sweep in range(-4 if iteration else -60, DRAWS // CHAINS):
                proposal = np.sqrt(sigma2) * random.normal(size=u.shape)
                proposed = likelihood(proposal)
                taken = np.log(random.random(u.shape)) < proposed - current
                u, current = np.where(taken, proposal, u), np.where(taken, proposed, current)
                kept += [u] * (sweep >= 0)
            sigma2, step = np.mean(np.square(kept)), np.inf
            while abs(step) > 0.02:
                score, information = (x * y).sum(), 0.0
                for block in kept:
                    chance = 1 / (1 + np.exp(-beta * x - block))
                    score -= (x.ravel() * chance.sum((1, 2))).sum() / DRAWS
                    information += (x.ravel() ** 2 * (chance - chance**2).sum((1, 2))).sum() / DRAWS
                step = score / information
                beta += step
        return [beta, sigma2]

    return timed(run, 4)


if __name__ == "__main__":
    exact = list(zoo.EXACT["logit_normal"]["estimate"].values())
    runs = {function.__name__: apart(function) for function in (mcem_jax, numpy)}
    ours = min(runs["mcem_jax"].seconds)
    rows = [
        [name, run.seconds[0], min(run.seconds), min(run.seconds) / ours, run.mebibytes]
        + [np.abs(np.subtract(run.result, exact)).max()]
        for name, run in runs.items()
    ]
    show(__doc__, ["", "first, s", "repeated, s", "ratio", "MiB", "error"], rows)
