"""The figures of a fit that cost a run of their own, computed when they are first used."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from mcem_jax import methods
from mcem_jax.arrays import Columns
from mcem_jax.caution import Caution
from mcem_jax.compiling import programs
from mcem_jax.control import Precision
from mcem_jax.engine.after.profiles import profiles
from mcem_jax.engine.request import PRECISION, Request
from mcem_jax.inference import effects, loglik
from mcem_jax.keys import Purpose, for_replicates
from mcem_jax.model.binding.bound import Bound
from mcem_jax.model.problems.series import SeriesProblem
from mcem_jax.model.space import Value
from mcem_jax.parts.sample import Sampler
from mcem_jax.results.fit import Effects
from mcem_jax.results.profile import Profile
from mcem_jax.results.record import Record
from mcem_jax.samplers import Auto, forward_backward
from mcem_jax.samplers.auto import chain_for
from mcem_jax.samplers.chains import WhitenedChains
from mcem_jax.samplers.common import Following


class Deferred:
    """One fit's log-likelihood, effects, Pareto k and profiles; see `results.fit.AfterFit`."""

    def __init__(
        self, request: Request, bind: Callable[[Request], Bound], record: Record, index: int
    ) -> None:
        self.request = request.careful(Caution(int(record["caution"][0])))
        self._bind, self._record, self._index = bind, record, index
        self._theta, self._by_chains = record["free"][0], bool(record["chains"][0])

    @cached_property
    def bound(self) -> Bound:
        bound = self._bind(self.request)
        # A checkpoint of format version 1 has every estimate in the users' coordinates.
        return bound if self._record["standardised"][0] else bound.unscaled()

    @property
    def precision(self) -> float:
        stop = self.request.method.stop
        return stop.precision if isinstance(stop, Precision) else PRECISION

    def digests(self) -> dict[str, int]:
        return self.bound.digests()

    def _sampler(self, chains: bool) -> Sampler:
        problem = self.bound.problem
        sampler = (chain_for(problem) if chains else Auto()).resolve(problem)
        if not isinstance(sampler, Following):
            return sampler
        narrow = self._record["float32"][0] and sampler.precision == "float32"
        return sampler.replace(dtype="float32" if narrow else "float64", follow=False)

    def _key(self, purpose: Purpose) -> np.ndarray:
        return for_replicates(self.request.seed, [self._index], purpose)[0]

    def loglik(self) -> tuple[float, float]:
        with programs.settings():
            sampler, key = self._sampler(chains=True), self._key(Purpose.LOGLIK)
            assert isinstance(sampler, WhitenedChains)
            return loglik.annealed(self.bound.problem, sampler, self._theta, key)

    def pareto_k(self) -> float:
        if self._by_chains:
            return np.nan
        with programs.settings():
            sampler, key = self._sampler(chains=False), self._key(Purpose.PARETO_K)
            if not sampler.weighted:
                return np.nan
            tails = effects.pareto_k(self.bound.problem, sampler, self._theta, key)
        levels = max(map(len, self.bound.labels.values()), default=1)
        return float(tails[:levels].max())

    def effects(self) -> dict[str, Effects]:
        chances, paths = None, {}
        with programs.settings():
            problem = self.bound.problem
            if isinstance(problem, SeriesProblem) and problem.has_integers:
                state = problem.state
                smoothed = programs.call(forward_backward.smoothed, problem, self._theta)
                chances, best = map(np.asarray, smoothed)
                means, sds = ({"state": moment} for moment in effects.of_table(state, chances))
                paths = self._named({"state": effects.by_name(state, state.values.T[best])}, 0)
            else:
                sampler, key = self._sampler(self._by_chains), self._key(Purpose.EFFECTS)
                means, sds = effects.posterior(problem, sampler, self._theta, key)
        found, named_sds = {}, self._named(sds, 0)
        for name, mean in self._named(means, 0).items():
            labels, path = self._labels(name), paths.get(name)
            found[name] = Effects(labels, mean, named_sds[name], probabilities=chances, path=path)
        return self.bound.reported_effects(found)

    def _labels(self, name: str) -> np.ndarray | None:
        """Of an effect, or of the grouping that it is a part of. A series' label is no effect's."""
        labels = {} if isinstance(self.bound.problem, SeriesProblem) else self.bound.labels
        return labels.get(name, labels.get(name.rpartition(".")[0]))

    def _named(self, values: Mapping[str, Value], axis: int) -> Columns:
        """The parts of an effect under their own names, without the padding levels on `axis`."""
        groupings = [name for name in self.bound.labels if name in values]
        flat = {}
        for name in dict.fromkeys([*groupings, *values]):
            value, labels = values[name], self._labels(name)
            parts = value.items() if isinstance(value, dict) else [("", value)]
            for part, array in parts:
                real = array if labels is None else np.take(array, np.arange(len(labels)), axis)
                flat[f"{name}.{part}" if part else name] = np.asarray(real)
        return flat

    def sample_effects(self, count: int, seed: int) -> Columns:
        with programs.settings():
            sampler = self._sampler(self._by_chains)
            drawn = effects.draws(self.bound.problem, sampler, self._theta, seed, count)
        return self.bound.reported_draws(self._named(drawn, 1))

    def profiles(self, params: Columns, elements: list[int], level: float) -> list[Profile]:
        request = self.request
        if not isinstance(request.method.stop, Precision):
            request = replace(request, method=methods.auto(), traces={})
        with programs.settings():
            bound, theta = self.bound.for_profiles(elements, params, self._theta)
            return profiles(request, bound, theta, elements, level)
