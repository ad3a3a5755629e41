"""A continuous state in time, against a filter on a grid."""

import jax.numpy as jnp
import numpy as np

import mcem_jax as mc
from tests.twins.pieces import laplace, normal

TIMES = 40
OPTIONS = {"precision": 0.05}


class Series:
    may_be_refused = False

    def __init__(self, variant, random):
        self.step = ["linear", "flat near 0", "gaps", "laplace"][variant]
        self.params = {"sd": mc.positive()}
        if self.step in ("linear", "flat near 0"):
            self.params |= {"phi": mc.real()}
        dt = np.append(0, random.uniform(0.3, 2, TIMES - 1))
        truth, u = (
            {"sd": random.uniform(1, 1.5), "phi": random.uniform(0.4, 0.8)},
            np.full(TIMES, 3.0),
        )
        for time in range(1, TIMES):
            u[time] = random.normal(*self._moments(np, truth, u[time - 1], dt[time]))
        seen = random.random(TIMES) > 0.1
        self.data = {"y": seen * random.normal(u, 0.7), "seen": seen, "dt": dt}
        self.grid = np.linspace(u.min() - 6, u.max() + 6, 301)

    def _moments(self, xp, p, before, dt):
        if self.step == "linear":
            return p["phi"] * before, p["sd"]
        if self.step == "flat near 0":
            return 2 + p["phi"] * xp.maximum(before - 1, 0), p["sd"]
        return before, xp.sqrt(p["sd"] ** 2 * dt) if self.step == "gaps" else p["sd"]

    def _transition(self, xp, p, before, u, row):
        density = laplace if self.step == "laplace" else normal
        return density(xp, u, *self._moments(xp, p, before, row["dt"]))

    def _row(self, xp, u, row):
        return xp.where(row["seen"], normal(xp, row["y"], u, 0.7), 0)

    def ways(self):
        def log_joint(p, u, data):
            steps = self._transition(jnp, p, u[:-1], u[1:], {"dt": data["dt"][1:]})
            return normal(jnp, u[0], 3, 1.0) + steps.sum() + self._row(jnp, u, data).sum()

        in_time = mc.StateSpace(
            lambda p, u, row: normal(jnp, u, 3, 1.0),
            lambda p, before, u, row: self._transition(jnp, p, before, u, row),
            lambda p, u, row: self._row(jnp, u, row),
            state=mc.real(),
            params=self.params,
        )
        joint = mc.Model(log_joint, params=self.params, latent=mc.real(TIMES))
        return {"StateSpace": (in_time, self.data, OPTIONS), "Model": (joint, self.data, OPTIONS)}

    def loglik(self, p):
        grid, total = self.grid, 0.0
        width, chances = grid[1] - grid[0], np.exp(normal(np, grid, 3, 1.0))
        for time in range(TIMES):
            row = {name: column[time] for name, column in self.data.items()}
            if time:
                chances = (
                    width * chances @ np.exp(self._transition(np, p, grid[:, None], grid, row))
                )
            chances = chances * np.exp(self._row(np, grid, row))
            total += np.log(width * chances.sum())
            chances /= width * chances.sum()
        return total
