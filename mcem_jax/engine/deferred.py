"""The figures of a fit that cost a run of their own, computed when they are first used."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mcem_jax import methods
from mcem_jax.caution import Caution
from mcem_jax.compiling import programs
from mcem_jax.control import Precision
from mcem_jax.engine.profiles import profiles
from mcem_jax.engine.request import Request
from mcem_jax.inference import effects, loglik
from mcem_jax.keys import for_replicates
from mcem_jax.model.problem import Bound
from mcem_jax.model.state_space import SeriesProblem
from mcem_jax.parts.sample import Sampler
from mcem_jax.results.fit import Effects
from mcem_jax.results.profile import Profile
from mcem_jax.results.record import Record
from mcem_jax.samplers import Auto, forward_backward
from mcem_jax.samplers.auto import chain_for
from mcem_jax.samplers.common import Following


class Deferred:
    """The source of one fit's log-likelihood, effects, Pareto k and profiles."""

    def __init__(
        self, request: Request, bind: Callable[[Request], Bound], record: Record, index: int
    ) -> None:
        self.request = request.careful(Caution(int(record["caution"][0])))
        self._bind, self._record, self._index = bind, record, index

    @cached_property
    def bound(self) -> Bound:
        bound = self._bind(self.request)
        if bound.standard is not None and not self._record["standardised"][0]:
            return bound.design.bind("fine")  # a checkpoint of format version 1
        return bound

    def _arguments(self, purpose: int, chains: bool) -> tuple[Any, Sampler, np.ndarray, np.ndarray]:
        problem = self.bound.problem
        sampler: Any = chain_for(problem).resolve(problem) if chains else Auto().resolve(problem)
        if isinstance(sampler, Following):
            narrow = self._record["float32"][0] and sampler.precision == "float32"
            sampler = sampler.replace(dtype="float32" if narrow else "float64", follow=False)
        key = for_replicates(self.request.seed, [self._index], purpose)[0]
        return problem, sampler, self._record["free"][0], key

    def loglik(self) -> tuple[float, float]:
        with programs.settings():
            return loglik.annealed(*self._arguments(1, True))

    def pareto_k(self) -> float:
        if self._record["chains"][0]:
            return np.nan
        with programs.settings():
            arguments = self._arguments(2, False)
            if not arguments[1].weighted:
                return np.nan
            levels = max(map(len, self.bound.labels.values()), default=1)
            return float(effects.pareto_k(*arguments)[:levels].max())

    def effects(self) -> dict[str, Effects]:
        problem, chances, paths = self.bound.problem, None, {}
        with programs.settings():
            if isinstance(problem, SeriesProblem) and problem.has_integers:
                theta, state = self._record["free"][0], problem.state
                chances, path = programs.call(forward_backward.smoothed, problem, theta)
                means, sds = ({"state": moment} for moment in effects.of_table(state, chances))
                paths = self._named({"state": effects.by_name(state, state.values.T[path])}, 0)
            else:
                means, sds = effects.posterior(*self._arguments(3, self._record["chains"][0]))
        means, sds = self._named(means, 0), self._named(sds, 0)
        found = {
            name: Effects(
                self._labels(name), means[name], sds[name], None, chances, paths.get(name)
            )
            for name in means
        }
        return found if self.bound.design is None else self.bound.design.named(found)

    def _labels(self, name: str) -> np.ndarray | None:
        labels = {} if isinstance(self.bound.problem, SeriesProblem) else self.bound.labels
        return labels.get(name, labels.get(name.rpartition(".")[0]))

    def _named(self, values: dict[str, Any], axis: int) -> dict[str, np.ndarray]:
        """The parts of an effect under their own names, without the spare levels on `axis`."""
        flat = {}
        for name in [*(name for name in self.bound.labels if name in values), *values]:
            parts = values[name] if isinstance(values[name], dict) else {None: values[name]}
            labels = self._labels(name)
            for part, array in parts.items():
                real = array if labels is None else array.take(np.arange(len(labels)), axis)
                flat[name if part is None else f"{name}.{part}"] = real
        return flat

    def sample_effects(self, count: int, seed: int) -> dict[str, np.ndarray]:
        with programs.settings():
            problem, sampler, theta, _ = self._arguments(0, self._record["chains"][0])
            drawn = self._named(effects.draws(problem, sampler, theta, seed, count), 1)
        design = self.bound.design
        return (
            drawn
            if design is None
            else dict(zip(design.grouping_names, drawn.values(), strict=False))
        )

    def profiles(self, params: dict[str, Any], elements: list[int], level: float) -> list[Profile]:
        request, bound, theta = self.request, self.bound, self._record["free"][0]
        if not isinstance(request.method.stop, Precision):
            request = replace(request, method=methods.auto(), traces={})
        with programs.settings():
            if bound.design is not None:
                held = np.isin(np.arange(bound.space.size), elements)
                bound = bound.design.under(bound, held, False, verdicts=False)
                theta = (
                    theta
                    if bound.standard is self.bound.standard
                    else bound.design.near(bound, params)
                )
            return profiles(request, bound, theta, elements, level)
