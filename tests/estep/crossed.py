"""Generated nested and crossed designs, and an oracle that shares no code with the package.

The oracle sums each subject's intercept over a fine grid. It integrates a block's other effects by
importance sampling on Sobol' points, from a t distribution at their own mode.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

import mcem_jax as mc

GRIDS = {"binomial": np.linspace(-6.5, 6.5, 66), "poisson": np.linspace(-6.5, 6.5, 261)}
SDS = 0, 0.3, 0.7, 1.2, 2, 3
# Each gives a row's log-likelihood and its slope in η.
FAMILIES = {
    "binomial": lambda y, eta: (y * eta - np.logaddexp(0, eta), y - special.expit(eta)),
    "poisson": lambda y, eta: (y * eta - np.exp(eta) - special.gammaln(y + 1), y - np.exp(eta)),
}
# The blocks, the items in each, the subjects in each, and the rows of a subject.
SHAPES = {
    "nested": [(12, 1, 4, 3), (25, 1, 3, 2), (6, 1, 8, 6)],
    "crossed": [(1, 6, 16, 6), (1, 10, 12, 10), (3, 4, 8, 4), (1, 8, 24, 4)],
    "sloped": [(1, 5, 16, 10), (10, 1, 5, 4)],
}


class Case(NamedTuple):
    formula: str
    family: str
    data: dict

    @classmethod
    def of(cls, seed):
        random = np.random.default_rng(seed)
        kind = list(SHAPES)[seed % 5 // 2]
        blocks, items, subjects, rows = SHAPES[kind][random.integers(len(SHAPES[kind]))]
        subject = np.arange(blocks * subjects).repeat(rows)
        block = subject // subjects
        item = block * items + (np.arange(len(block)) + subject) % items
        x, sds = random.normal(size=len(block)), random.choice(SDS, 3)
        family = "poisson" if random.random() < 0.3 else "binomial"
        if family == "poisson":  # so that the grid resolves a subject with large counts
            sds = sds / 3
        effects = sds[:, None] * random.normal(size=(3, len(block)))
        eta = random.uniform(-1, 1) + 0.4 * x + effects[0, subject] + effects[1, item]
        eta += (kind == "sloped") * effects[2, item] * x / 2
        y = random.poisson(np.exp(eta)) if family == "poisson" else 1 * (random.logistic(eta) > 0)
        is_kept = random.random(len(y)) < random.choice([0.8, 1])
        data = {"block": block, "subject": subject, "item": item, "x": x, "y": y}
        of_items = "(x||item)" if kind == "sloped" else "(1|item)"
        return cls(
            f"y ~ x + (1|subject) + {of_items}",
            family,
            {name: column[is_kept] for name, column in data.items()},
        )

    def fit(self, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = mc.glmm(self.formula, self.family)
            return mc.fit(model, self.data, progress=False, **options)


class Block:
    """θ is the two coefficients, the subjects' SD, and the SDs of the items' effects."""

    def __init__(self, case, number, theta):
        own = {name: column[case.data["block"] == number] for name, column in case.data.items()}
        self.theta, self.y, self.family = theta, own["y"], FAMILIES[case.family]
        self.grid = GRIDS[case.family]
        self.x = np.column_stack([np.ones(len(self.y)), own["x"]])
        self.subjects, items = (
            1.0 * (own[name] == np.unique(own[name])[:, None]) for name in ("subject", "item")
        )
        self.z = [items * column for column in self.x.T[: len(theta) - 3]]
        self.loadings = np.vstack([sd * z for sd, z in zip(theta[3:], self.z, strict=True)])

    def at(self, v):
        """The log-density of draws of the items' effects, its gradient, and the score."""
        grid = self.grid
        eta = (self.x @ self.theta[:2] + v @ self.loadings)[..., None] + self.theta[2] * grid
        values, slopes = self.family(self.y[:, None], eta.clip(max=50))
        logs = self.subjects @ values + stats.norm.logpdf(grid) + np.log(grid[1] - grid[0])
        slopes = slopes * (self.subjects.T @ special.softmax(logs, -1))
        by_row, parts = slopes.sum(-1), np.split(v, len(self.z), 1)
        of_items = [(by_row * (part @ z)).sum(1) for part, z in zip(parts, self.z, strict=True)]
        score = np.column_stack([by_row @ self.x, (slopes @ grid).sum(1), *of_items])
        value = special.logsumexp(logs, -1).sum(1) + stats.norm.logpdf(v).sum(1)
        return value, by_row @ self.loadings.T - v, score

    def integrated(self, draws, seed):
        size = len(self.loadings)

        def loss(v):
            return [-part[0] for part in self.at(v[None])[:2]]

        mode = optimize.minimize(loss, np.zeros(size), jac=True).x
        curvature = (self.at(mode - 1e-4 * np.eye(size))[1] - self.at(mode[None])[1]) / 1e-4
        root = np.linalg.cholesky(np.linalg.inv(curvature + curvature.T) * 2)
        white = stats.t.ppf(stats.qmc.Sobol(size, seed=seed).random(draws // 2), 8)
        white = np.vstack([white, -white])
        found = [self.at(mode + part @ root.T) for part in np.split(white, max(draws // 64, 1))]
        values, gradients, scores = map(np.concatenate, zip(*found, strict=True))
        logs = values - stats.t.logpdf(white, 8).sum(1) + np.log(np.diag(root)).sum()
        weights = special.softmax(logs)
        # Stein's identities give terms with a mean of 0, which take up most of the score's noise.
        controls = np.hstack([gradients, gradients * (white @ root.T) + 1])
        design = np.column_stack([np.ones(draws), controls]) * np.sqrt(weights)[:, None]
        score = np.linalg.lstsq(design, scores * np.sqrt(weights)[:, None])[0][0]
        return special.logsumexp(logs) - np.log(draws), score


def oracle(case, theta, draws=2048, seed=0):
    """The log-likelihood and the score."""
    numbers = np.unique(case.data["block"])
    draws //= 8 if len(numbers) > 3 else 1
    found = [Block(case, number, theta).integrated(draws, seed) for number in numbers]
    return [sum(parts) for parts in zip(*found, strict=True)]


def errors(case, fit, draws=2048):
    """How far the fit is from the oracle's maximum in SEs, at worst; how far its log-likelihood is
    off; and what an SD of 0 would gain by leaving its edge."""
    theta = np.array(list(fit.params.values()), float)
    loglik, score = oracle(case, theta, draws)
    cov, is_inside = np.nan_to_num(fit.cov), theta != 0
    distance = abs(cov @ score)[is_inside] / np.sqrt(np.diag(cov)[is_inside])
    edges = np.eye(len(theta))[~is_inside]
    gains = [oracle(case, theta + 0.1 * edge, draws)[1] @ edge * 0.05 for edge in edges]
    return distance.max(), abs(loglik - fit.loglik), max(gains, default=0)
