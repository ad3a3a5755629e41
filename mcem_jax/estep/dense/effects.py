"""The posterior of one fit's effects, from draws like those of its E-step."""

from collections.abc import Iterator

import numpy as np

from mcem_jax.estep.dense.approximation import approximate, times
from mcem_jax.estep.dense.draws import Draws, independent
from mcem_jax.estep.dense.parts import Part, parts_of
from mcem_jax.estep.dense.predictors import Design
from mcem_jax.kernels.louis import normalised
from mcem_jax.model.problems.rooted import RootedProblem
from mcem_jax.model.space import Value

_AMPLE = 2**13  # draws, for a figure that is found once
_CANDIDATES, _FEWEST = 8, 2**10  # weighted draws for each that is picked from them, and in all


class DenseEffects:
    """The posterior of the effects of a fit that the dense E-step made."""

    def __init__(self, problem: RootedProblem, theta: np.ndarray, key: np.ndarray) -> None:
        self.problem, self.theta, self.key = problem, theta, key
        self.design = Design(problem)
        whole, self._parts = self.design.at(theta), []
        for part in parts_of(self.design):
            at = part.linear(whole)
            self._parts.append((part, at, approximate(part, at, np.zeros(part.normals.shape))))

    def _samples(
        self, count: int, random: np.random.Generator
    ) -> Iterator[tuple[Part, np.ndarray, np.ndarray]]:
        """Yield each part with its draws, (clusters, places, draws), and their log-weights."""
        for part, at, near in self._parts:
            u, log_weights = [], []
            for points in independent(part, count, random):
                draws = Draws.of(part, at, near, points)
                u.append(draws.u)
                log_weights.append(draws.log_weights)
            yield part, np.dstack(u), np.hstack(log_weights)

    def _as_read(self, u: np.ndarray) -> dict[str, np.ndarray]:
        """Return each grouping's effects as users read them, with draws on a first axis. Here u is
        (normals + 1, draws), where the last is that of the unused places."""
        terms = self.problem.inner.terms
        units: dict[str, Value] = {term.name: np.eye(term.space.size) for term in terms}
        bases, found = self.problem.reporter.effects(units), {}
        for term, own in zip(terms, self.design.effects(self.theta, u[:-1]), strict=True):
            shape = term.space.entries[0].support.shape
            found[term.name] = (own @ np.asarray(bases[term.name])).reshape(len(own), -1, *shape)
        return found

    def moments(self) -> tuple[dict[str, Value], dict[str, Value]]:
        """No effect reads two clusters, so those can share the columns of a covariance's root."""
        mean = np.zeros((self.problem.dimension + 1, 1))
        root = np.zeros((len(mean), self.problem.widest))
        for part, u, log_weights in self._samples(_AMPLE, np.random.default_rng(self.key)):
            weights = normalised(log_weights)
            mean[part.normals, 0] = times(u, weights)
            deviations = u - mean[part.normals]
            values, vectors = np.linalg.eigh(deviations * weights[:, None] @ deviations.mT)
            root[part.normals, : len(part.places)] = vectors * np.sqrt(values.clip(0))[:, None]
        means = {name: own[0] for name, own in self._as_read(mean).items()}
        sds = {name: np.sqrt((own**2).sum(0)) for name, own in self._as_read(root).items()}
        return means, sds

    def draws(self, count: int) -> dict[str, Value]:
        random = np.random.default_rng(self.key)
        picked = np.zeros((self.problem.dimension + 1, count))
        for part, u, log_weights in self._samples(max(_CANDIDATES * count, _FEWEST), random):
            picks = [random.choice(len(own), count, p=own) for own in normalised(log_weights)]
            picked[part.normals] = np.take_along_axis(u, np.array(picks)[:, None], 2)
        return dict(self._as_read(picked))

    def log_weights(self) -> np.ndarray:
        samples = self._samples(_AMPLE, np.random.default_rng(self.key))
        return np.vstack([log_weights for *_, log_weights in samples])
