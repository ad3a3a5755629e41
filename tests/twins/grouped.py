"""One continuous effect for each group, against the trapezoid rule."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.infer.util import log_density
from scipy.special import logsumexp

import mcem_jax as mc
from tests.twins.pieces import choice, laplace, normal, poisson

GROUPS = 24
GRID = np.linspace(-1, 1, 1601)
FINE_GRID = np.linspace(-1, 1, 6401)  # a short step must move a corner across several cells
EFFECTS = ["normal"] * 4 + ["laplace", "laplace", "positive", "positive", "bounded", "moving"]
LOOKUPS = ["gather", "gather", "gather", "fill", "fill", "wide fill", "take", "where", "one hot"]


class Continuous:
    def __init__(self, variant, random):
        self.effect = choice(variant, "effect", EFFECTS)
        self.lookup = choice(variant, "lookup", [*LOOKUPS, "from 1"])
        self.mask = choice(variant, "mask", ["none", "where", "where", "times"])
        self.response = choice(variant, "y", ["normal", "lognormal", "poisson", "binary"])
        self.response = "laplace" if variant == 7 else self.response
        self.bend = choice(variant, "bend", [0.0, 0.0, 0.0, 0.6])
        self.items = 18 if self.lookup == "wide fill" else 2
        self.may_be_refused = self.lookup == "from 1" or self.effect == "moving" or variant == 7
        self.params = {"b": mc.real(self.items), "sd": mc.positive()}
        self.data = self._simulated(random)

    def _simulated(self, random):
        size, fills = max(self.items + 1, 8), "fill" in self.lookup
        g, item = np.divmod(np.arange(GROUPS * size), size)
        item %= self.items + fills
        sd, b = random.uniform(0.5, 1.2), np.append(random.normal(0.5, 0.5, self.items), 0)
        u = {
            "normal": random.normal(0, sd, GROUPS),
            "laplace": random.laplace(0, sd, GROUPS) * 0.7,
            "positive": random.exponential(sd, GROUPS),
            "bounded": random.beta(2 * sd + 1, 3, GROUPS) * 4 - 2,
            "moving": random.uniform(-2 * sd, 2 * sd, GROUPS),
        }[self.effect]
        eta = b[item] + self._link(np, u[g])
        y = {
            "normal": random.normal(eta),
            "laplace": random.laplace(eta),
            "lognormal": random.lognormal(eta),
            "poisson": 1.0 * random.poisson(np.exp(eta / 2)),
            "binary": 1.0 * (random.logistic(eta) > 0),
        }[self.response]
        seen = (random.random(len(g)) > 0.15) | (self.mask == "none")
        filler = random.choice([0.0, -1.0]) if self.mask == "where" else 1.0
        item += self.lookup == "from 1"
        return {"g": g, "item": item, "y": np.where(seen, y, filler), "seen": seen}

    def _link(self, xp, u):
        return u - self.bend * xp.maximum(u - 0.3, 0) if self.bend else u

    def _coefficient(self, b, item):
        if "fill" in self.lookup:
            return b.at[item].get(mode="fill", fill_value=0.0)
        if self.lookup == "where":
            return jnp.where(item == 0, b[0], b[1])
        if self.lookup == "one hot":
            return (jnp.asarray(item)[..., None] == jnp.arange(2)) @ b
        return jnp.take(b, item) if self.lookup == "take" else b[item]

    def _rows(self, xp, eta, row):
        y = row["y"]
        value = {
            "normal": lambda: normal(xp, y, eta, 1.0),
            "laplace": lambda: laplace(xp, y, eta, 1.0),
            "lognormal": lambda: normal(xp, xp.log(y), eta, 1.0) - xp.log(y),
            "poisson": lambda: poisson(xp, y, eta / 2),
            "binary": lambda: y * eta - xp.logaddexp(0, eta),
        }[self.response]()
        if self.mask == "times":
            return value * row["seen"]
        return xp.where(row["seen"], value, 0) if self.mask == "where" else value

    def _prior(self, xp, sd, u):
        if self.effect == "bounded":  # a beta(2 sd + 1, 3) on (-2, 2)
            a, share = 2 * sd + 1, (u + 2) / 4
            constant = xp.log(a * (a + 1) * (a + 2) / 8)
            return (a - 1) * xp.log(share) + 2 * xp.log1p(-share) + constant
        return {
            "normal": lambda: normal(xp, u, 0, sd),
            "laplace": lambda: laplace(xp, u, 0, sd),
            "positive": lambda: -u / sd - xp.log(sd),
            "moving": lambda: xp.where(xp.abs(u) < 2 * sd, -xp.log(4 * sd), -xp.inf),
        }[self.effect]()

    def _support(self, *shape):
        ends = {"positive": (0, np.inf), "bounded": (-2, 2)}.get(self.effect, (-np.inf, np.inf))
        return mc.interval(*ends, *shape)

    def _log_lik(self, p, u, row):
        eta = self._coefficient(p["b"], row["item"]) + self._link(jnp, u)
        return self._rows(jnp, eta, row)

    def _numpyro(self, g, item, y, seen):
        b = numpyro.param("b", np.zeros(self.items))
        sd = numpyro.param("sd", 1.0, constraint=constraints.positive)
        stretch = dist.transforms.AffineTransform(-2.0, 4.0, constraints.unit_interval)
        prior = {
            "normal": lambda: dist.Normal(0, sd),
            "laplace": lambda: dist.Laplace(0, sd),
            "positive": lambda: dist.Exponential(1 / sd),
            "bounded": lambda: dist.TransformedDistribution(dist.Beta(2 * sd + 1, 3.0), stretch),
            "moving": lambda: dist.Uniform(-2 * sd, 2 * sd),
        }[self.effect]()
        with numpyro.plate("groups", GROUPS):
            u = numpyro.sample("u", prior)
        eta = self._coefficient(jnp.asarray(b), item) + self._link(jnp, jnp.asarray(u)[g])
        response = {
            "normal": lambda: dist.Normal(eta, 1.0),
            "laplace": lambda: dist.Laplace(eta, 1.0),
            "lognormal": lambda: dist.LogNormal(eta, 1.0),
            "poisson": lambda: dist.Poisson(jnp.exp(eta / 2)),
            "binary": lambda: dist.Bernoulli(logits=eta),
        }[self.response]()
        with numpyro.handlers.mask(mask=seen):
            numpyro.sample("y", response, obs=y)

    def ways(self):
        def log_joint(p, u, data):
            return self._log_lik(p, u[data["g"]], data).sum() + self._prior(jnp, p["sd"], u).sum()

        effect = mc.Effect(lambda p, u: self._prior(jnp, p["sd"], u), latent=self._support())
        rows = mc.Hierarchical(
            lambda p, u, row: self._log_lik(p, u["g"], row),
            effects={"g": effect},
            params=self.params,
        )
        joint = mc.Model(log_joint, params=self.params, latent=self._support(GROUPS))
        missing = self.data | {"y": np.where(self.data["seen"], self.data["y"], np.nan)}
        return {
            "Hierarchical": (rows, self.data, {}),
            "Model": (joint, self.data, {}),
            "NumPyro": (mc.from_numpyro(self._numpyro), missing, {}),
        }

    def _joint(self, p, u):
        """(values, groups), for a column of values of the effect."""
        past_the_end = 0 if "fill" in self.lookup else np.nan
        eta = np.append(p["b"], past_the_end)[self.data["item"]] + self._link(np, u)
        rows = self._rows(np, eta, self.data).reshape(len(u), GROUPS, -1).sum(-1)
        return rows + self._prior(np, p["sd"], u)

    def loglik(self, p):
        reach = min(14 * p["sd"], 14)
        low, high = {
            "positive": (0, reach),
            "bounded": (-2, 2),
            "moving": (-2 * p["sd"], 2 * p["sd"]),
        }.get(self.effect, (-reach, reach))
        if p["sd"] == 0 and self.effect != "bounded":
            at_zero = self._joint(p | {"sd": 1.0}, np.zeros((1, 1))) - self._prior(np, 1.0, 0.0)
            return at_zero.sum()
        grid = FINE_GRID if self.may_be_refused else GRID
        edges = (low + high) / 2 + (high - low) / 2 * grid
        middles = (edges[1:] + edges[:-1])[:, None] / 2
        return logsumexp(self._joint(p, middles), 0, edges[1] - edges[0]).sum()

    def gap_from_numpyro(self):
        """Between the density that `loglik` integrates and NumPyro's own."""
        p, u = {"b": np.linspace(0.1, 0.7, self.items), "sd": 0.8}, np.full(GROUPS, 0.4)
        with np.errstate(all="ignore"), numpyro.validation_enabled(False):
            own = log_density(self._numpyro, (), self.data, p | {"u": u})[0]
            return abs(own - self._joint(p, u[:1, None]).sum())
