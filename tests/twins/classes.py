"""Integer latents, against enumeration and the forward algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

import mcem_jax as mc
from tests.twins.pieces import choice, forward, normal, poisson


class _Emitting:
    """Rows whose distribution depends on a state; some are masked, and hold a filler."""

    may_be_refused = False

    def _emit(self, variant, random, states):
        self.emission = choice(variant, "emission", ["lognormal", "poisson", "symbols"])
        self.is_masked = choice(variant, "mask", [True, False])
        self.may_be_refused = from_one = self.emission == "symbols" and variant in (3, 4, 5)
        own = {"symbols": {"emits": mc.simplex(4, self.count)}}
        self.params = own.get(self.emission, {"mean": mc.real(self.count)})
        means = random.uniform(2, 3) * np.arange(self.count)
        if self.emission == "symbols":
            chances = 0.08 + 0.68 * np.eye(4)[: self.count]
            y = (random.random((len(states), 1)) > chances.cumsum(1)[states]).sum(1) + from_one
        elif self.emission == "poisson":
            y = random.poisson(np.exp(1 + means[states]))
            y[random.integers(len(y))] = y.max()  # a spike, which makes some steps very unlikely
        else:
            y = random.lognormal(means[states])
        seen = (random.random(len(y)) > 0.1) | (not self.is_masked)
        return {"y": np.where(seen, y, 99 if self.emission == "symbols" else 0), "seen": seen}

    def _row(self, xp, p, u, row):
        y = row["y"]
        if self.emission == "symbols":
            emits = p["emits"] if xp is jnp else np.pad(p["emits"], ((0, 0), (0, 99)), "constant")
            value = xp.log(emits[u, y])
        elif self.emission == "poisson":
            value = poisson(xp, y, p["mean"][u])
        else:
            value = normal(xp, xp.log(y), p["mean"][u], 1.0) - xp.log(y)
        return xp.where(row["seen"], value, 0) if self.is_masked else value

    def _emissions(self, p):
        """(units, rows of each, states)."""
        rows = {name: column[:, None] for name, column in self.data.items()}
        return self._row(np, p, np.arange(self.count), rows).reshape(self.units, -1, self.count)


class LatentClass(_Emitting):
    count, units, size = 2, 60, 4

    def __init__(self, variant, random):
        self.labels = 1 * (random.random(self.units) < random.uniform(0.3, 0.7))
        g = np.repeat(np.arange(self.units), self.size)
        self.data = self._emit(variant, random, self.labels[g]) | {"g": g}
        self.params |= {"share": mc.interval(0, 1)}
        self.known = (random.random(self.units) < 0.3) & choice(variant, "labels", [True, False])
        self.data |= {"known": self.known[g], "label": self.labels[g] * self.known[g]}

    def _prior(self, xp, p, u):
        return xp.log(xp.where(u == 1, p["share"], 1 - p["share"]))

    def _log_lik(self, p, u, row):
        possible = (row["known"] == 0) | (u == row["label"])
        return self._row(jnp, p, u, row) + jnp.log(1.0 * possible)

    def _numpyro(self, g, y, seen, known, label):
        share = numpyro.param("share", 0.5, constraint=constraints.unit_interval)
        if self.emission == "symbols":
            first = np.full((2, 4), 0.25)
            p = {"emits": numpyro.param("emits", first, constraint=constraints.simplex)}
        else:
            p = {"mean": numpyro.param("mean", np.zeros(2))}
        with numpyro.plate("units", self.units):
            given = {"obs": label[:: self.size], "obs_mask": known[:: self.size]}
            u = numpyro.sample("u", dist.Bernoulli(share), **given)
        p = jax.tree.map(jnp.asarray, p)
        numpyro.factor("y", self._row(jnp, p, u[g], {"y": y, "seen": seen}))

    def ways(self):
        def log_joint(p, u, data):
            return self._log_lik(p, u[data["g"]], data).sum() + self._prior(jnp, p, u).sum()

        effect = mc.Effect(lambda p, u: self._prior(jnp, p, u), latent=mc.integer(0, 1))
        models = {
            "Hierarchical": mc.Hierarchical(
                lambda p, u, row: self._log_lik(p, u["g"], row),
                effects={"g": effect},
                params=self.params,
            ),
            "Model": mc.Model(log_joint, params=self.params, latent=mc.integer(0, 1, self.units)),
            "StateSpace": mc.StateSpace(
                lambda p, u, row: self._prior(jnp, p, u),
                lambda p, before, u, row: jnp.log(1.0 * (before == u)),
                self._log_lik,
                state=mc.integer(0, 1),
                params=self.params,
                series="g",
            ),
            "NumPyro": mc.from_numpyro(self._numpyro),
        }
        return {way: (model, self.data, {}) for way, model in models.items()}

    def loglik(self, p):
        joint = self._emissions(p).sum(1) + self._prior(np, p, np.arange(2))
        possible = ~self.known[:, None] | (self.labels[:, None] == np.arange(2))
        return np.logaddexp.reduce(np.where(possible, joint, -np.inf), 1).sum()


class HiddenMarkov(_Emitting):
    """Each state stays or moves to the next, so a transition matrix has zeros."""

    units, size = 50, 4

    def __init__(self, variant, random):
        self.count = choice(variant, "states", [2, 3])
        self.zeros = choice(variant, "zeros", ["matrix", "where", "softmax", "product"])
        self.returns = choice(variant, "cycle", [True, False])
        states = np.cumsum(random.random((self.units, self.size)) < random.uniform(0.25, 0.5), 1)
        states -= states[:, :1]
        states = states % self.count if self.returns else np.minimum(states, self.count - 1)
        g = np.repeat(np.arange(self.units), self.size)
        self.data = self._emit(variant, random, states.ravel()) | {"g": g}
        self.stays = np.eye(self.count)
        self.moves = np.roll(self.stays, 1, 1)
        self.moves[-1] = self.moves[-1] if self.returns else self.stays[-1]
        self.params |= {"go": mc.interval(0, 1)}

    def _steps(self, p):
        chances = (1 - p["go"]) * self.stays + p["go"] * self.moves
        possible = self.stays + self.moves > 0
        if self.zeros == "where":
            return jnp.where(possible, jnp.log(chances), -jnp.inf)
        if self.zeros == "softmax":
            logits = jnp.where(possible, self.moves * jnp.log(p["go"] / (1 - p["go"])), -jnp.inf)
            return jnp.log(jax.nn.softmax(logits))
        return jnp.log((chances + ~possible) * possible if self.zeros == "product" else chances)

    def ways(self):
        def whole_series(p, u, row):
            return self._row(jnp, p, u["g"], row).sum()

        def chain(p, u):
            return jnp.log(1.0 * (u[0] == 0)) + self._steps(p)[u[:-1], u[1:]].sum()

        in_time = mc.StateSpace(
            lambda p, u, row: jnp.where(u == 0, 0.0, -jnp.inf),
            lambda p, before, u, row: self._steps(p)[before, u],
            lambda p, u, row: self._row(jnp, p, u, row),
            state=mc.integer(0, self.count - 1),
            params=self.params,
            series="g",
        )
        effect = mc.Effect(chain, latent=mc.integer(0, self.count - 1, self.size))
        by_series = mc.Hierarchical(whole_series, effects={"g": effect}, params=self.params)
        wide = {name: column.reshape(self.units, -1) for name, column in self.data.items()}
        return {
            "StateSpace": (in_time, self.data, {}),
            "Hierarchical": (by_series, wide | {"g": np.arange(self.units)}, {}),
        }

    def loglik(self, p):
        steps = np.log((1 - p["go"]) * self.stays + p["go"] * self.moves)
        return sum(forward(np.log(self.stays[0]), steps, rows) for rows in self._emissions(p))
