"""Series, maps and mixtures as a user would write them, with exact log-likelihoods in NumPy."""

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import logsumexp

import mcem_jax as mc

d = mc.densities
VOLATILITY = {"mu": mc.real(), "phi": mc.interval(-1, 1), "sigma": mc.positive()}


def _first(p, h, row=None):
    return d.normal(h, p["mu"], p["sigma"] / jnp.sqrt(1 - p["phi"] ** 2))


def _next(p, before, h, row=None):
    return d.normal(h, p["mu"] + p["phi"] * (before - p["mu"]), p["sigma"])


def _return(p, h, row):
    return d.normal(row["y"], 0, jnp.exp(h / 2))


volatility = mc.StateSpace(_first, _next, _return, state=mc.real(), params=VOLATILITY)
plain_volatility = mc.Model(
    lambda p, h, data: _first(p, h[0]) + _next(p, h[:-1], h[1:]).sum() + _return(p, h, data).sum(),
    params=VOLATILITY,
    latent=lambda data: mc.real(len(data["y"])),
)

trend = mc.StateSpace(
    lambda p, u, row: d.normal(u, 0, 10).sum(),
    lambda p, before, u, row: d.normal(u, before + jnp.array([1, 0]) * before[1], p["steps"]).sum(),
    lambda p, u, row: jnp.where(row["seen"], d.normal(row["y"], u[0], p["noise"]), 0),
    state=mc.real(2),
    params={"steps": mc.positive(2), "noise": mc.positive()},
)


level = mc.StateSpace(
    lambda p, u, row: d.normal(u, 0, 10),
    lambda p, before, u, row: d.normal(u, before, p["step"]),
    lambda p, u, row: d.normal(row["y"], u, p["noise"]),
    state=mc.real(),
    params={"step": mc.positive(), "noise": mc.positive()},
)


def kalman(y, seen, steps, noise):
    """The log-likelihood of `trend`, and the last state's mean."""
    move, mean, cov, total = np.array([[1, 1], [0, 1]]), np.zeros(2), 100 * np.eye(2), 0
    for time, value in enumerate(y):
        if time:
            mean, cov = move @ mean, move @ cov @ move.T + np.diag(np.square(steps))
        if seen[time]:
            variance, error = cov[0, 0] + noise**2, value - mean[0]
            total -= (np.log(2 * np.pi * variance) + error**2 / variance) / 2
            mean, cov = mean + cov[0] * error / variance, cov - np.outer(cov[0], cov[0]) / variance
    return total, mean


def hidden_markov(k, series=None):
    return mc.StateSpace(
        lambda p, u, row: -np.log(k),
        lambda p, before, u, row: jnp.log(p["moves"][before, u]),
        lambda p, u, row: d.normal(row["y"], p["mean"][u], p["sd"]),
        state=mc.integer(0, k - 1),
        params={"moves": mc.simplex(k, k), "mean": mc.real(k), "sd": mc.positive()},
        series=series,
    )


def regimes(length, k=2, seed=0):
    random = np.random.default_rng(seed)
    jumps = (random.random(length) < 0.15) * random.integers(1, k, length)
    return 50 + 2.5 * (np.cumsum(jumps) % k) + random.normal(size=length)


def forward(y, moves, mean, sd):
    """The log-likelihood of `hidden_markov`, and the last state's chances."""
    chances, total = np.full(len(mean), 1 / len(mean)), 0
    for time, weights in enumerate(stats.norm.pdf(y[:, None], mean, sd)):
        chances = (chances @ moves if time else chances) * weights
        total, chances = total + np.log(chances.sum()), chances / chances.sum()
    return total, chances


def neighbours(side):
    """A lattice's matrix of neighbours, with its sites in no useful order."""
    line, order = (
        np.eye(side, k=1) + np.eye(side, k=-1),
        np.random.default_rng(0).permutation(side**2),
    )
    return (np.kron(line, np.eye(side)) + np.kron(np.eye(side), line))[order][:, order]


def _field(p, field, data):
    near = field[data["pairs"]].prod(1).sum()
    square = (4 * field @ field - 2 * p["rho"] * near) / p["sd"] ** 2
    volume = jnp.log((4 - p["rho"] * data["eigenvalues"]) / (2 * np.pi * p["sd"] ** 2)).sum()
    return (volume - square) / 2


def _map(p, u, data):
    prior = _field(p, u["field"], data) + d.normal(u["level"], 0, 10)
    return prior + d.normal(data["y"], u["level"] + u["field"], 0.3).sum()


count_map = mc.Model(
    lambda p, u, data: _field(p, u, data) + d.poisson_log(data["y"], p["level"] + u).sum(),
    params={"level": mc.real(), "rho": mc.interval(0, 1), "sd": mc.positive()},
    latent=lambda data: mc.real(len(data["y"])),
)
# A proper CAR field, and one level that touches every site.
spatial = mc.Model(
    _map,
    params={"rho": mc.interval(0, 1), "sd": mc.positive()},
    latent=lambda data: {"level": mc.real(), "field": mc.real(len(data["y"]))},
)


def map_data(side):
    near, random = neighbours(side), np.random.default_rng(1)
    root = np.linalg.cholesky(4 * np.eye(side**2) - 0.9 * near)
    y = 3 + np.linalg.solve(root.T, random.normal(size=side**2)) + 0.3 * random.normal(size=side**2)
    return {"y": y, "pairs": np.argwhere(np.triu(near)), "eigenvalues": np.linalg.eigvalsh(near)}


def map_loglik(data, side):
    values, vectors = np.linalg.eigh(neighbours(side))
    y, ones = data["y"] @ vectors, vectors.sum(0)

    def loglik(x):
        variances = x[1] ** 2 / (4 - x[0] * values) + 0.09
        extra = 1 + 100 * (ones**2 / variances).sum()
        square = (y**2 / variances).sum() - 100 * (y * ones / variances).sum() ** 2 / extra
        return -(np.log(2 * np.pi * variances).sum() + np.log(extra) + square) / 2

    return loglik


growth = mc.Hierarchical(
    lambda p, u, row: d.normal(
        row["y"], u["id"]["level"] + p["slope"][u["id"]["class"]] * row["t"], p["sigma"]
    ),
    effects={
        "id": mc.Effect(
            lambda p, u: (
                jnp.log(p["weight"][u["class"]])
                + d.normal(u["level"], p["mean"][u["class"]], p["sd"])
            ),
            latent={"class": mc.integer(0, 1), "level": mc.real()},
        )
    },
    params={
        "weight": mc.simplex(2),
        "mean": mc.real(2),
        "slope": mc.real(2),
        "sd": mc.positive(),
        "sigma": mc.positive(),
    },
)


def growth_data(subjects):
    random, (who, t) = np.random.default_rng(2), np.divmod(np.arange(5 * subjects), 5)
    late = random.random(subjects) < 0.4
    y = (10 + 2 * late + random.normal(size=subjects))[who] + (0.2 + 0.7 * late[who]) * t
    return {"id": who, "t": 1.0 * t, "y": y + 0.7 * random.normal(size=len(t))}


def growth_loglik(data, x):
    y, cov = data["y"].reshape(-1, 5), x[5] ** 2 + x[6] ** 2 * np.eye(5)
    each = [
        stats.multivariate_normal.logpdf(y, x[1 + k] + x[3 + k] * np.arange(5), cov) for k in (0, 1)
    ]
    return logsumexp(np.log([[x[0]], [1 - x[0]]]) + each, 0).sum()


def _counted(p, u, row):
    size, y = u["site"], row["y"]
    return jnp.where(size >= y, d.binomial_logit(y, jnp.maximum(size, y), p["detection"]), -jnp.inf)


n_mixture = mc.Hierarchical(
    _counted,
    effects={
        "site": mc.Effect(lambda p, u: d.poisson_log(u, p["abundance"]), latent=mc.integer(0, 60))
    },
    params={"abundance": mc.real(), "detection": mc.real()},
)


def site_data(sites):
    random = np.random.default_rng(3)
    site = np.repeat(np.arange(sites), 4)
    return {"site": site, "y": random.binomial(random.poisson(6, sites)[site], 0.45)}


def site_loglik(data, x):
    sizes = np.arange(61)
    seen = stats.binom.logpmf(data["y"].reshape(-1, 4, 1), sizes, 1 / (1 + np.exp(-x[1]))).sum(1)
    return logsumexp(seen + stats.poisson.logpmf(sizes, np.exp(x[0])), 1).sum()
