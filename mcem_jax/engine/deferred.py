"""The figures of a fit that cost a run of their own, computed when they are first used."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from mcem_jax.compiling import programs
from mcem_jax.inference import effects, loglik
from mcem_jax.keys import for_replicates
from mcem_jax.model.problem import Bound
from mcem_jax.model.state_space import SeriesProblem
from mcem_jax.parts.sample import Sampler
from mcem_jax.results.fit import Effects
from mcem_jax.results.record import Record
from mcem_jax.samplers import Auto, forward_backward
from mcem_jax.samplers.auto import chain_for
from mcem_jax.samplers.common import Following


class Deferred:
    """The source of one fit's log-likelihood, effects and Pareto k."""

    def __init__(self, bind: Callable[[], Bound], record: Record, seed: int, index: int) -> None:
        self._bind, self._record, self._seed, self._index = bind, record, seed, index

    @cached_property
    def bound(self) -> Bound:
        bound = self._bind()
        if bound.standard is not None and not self._record["standardised"][0]:
            return bound.design.bind("fine")  # a checkpoint of format version 1
        return bound

    def _arguments(self, purpose: int, chains: bool) -> tuple[Any, Sampler, np.ndarray, np.ndarray]:
        problem = self.bound.problem
        sampler: Any = chain_for(problem).resolve(problem) if chains else Auto().resolve(problem)
        if isinstance(sampler, Following):
            narrow = self._record["float32"][0] and sampler.precision == "float32"
            sampler = sampler.replace(dtype="float32" if narrow else "float64", follow=False)
        key = for_replicates(self._seed, [self._index], purpose)[0]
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
        problem, chances = self.bound.problem, None
        with programs.settings():
            if isinstance(problem, SeriesProblem) and problem.has_integers:
                chances = programs.call(
                    forward_backward.probabilities, problem, self._record["free"][0]
                )
                means, sds = (
                    {"state": moment} for moment in effects.of_table(problem.state, chances)
                )
            else:
                means, sds = effects.posterior(*self._arguments(3, self._record["chains"][0]))
        found: dict[str, Effects] = {}
        for name in means:
            labels = None if isinstance(problem, SeriesProblem) else self.bound.labels.get(name)
            real = slice(None) if labels is None else slice(len(labels))
            mean, sd = jax.tree.map(
                lambda x, at=real: x[at] if x.ndim else x, (means[name], sds[name])
            )
            if isinstance(mean, dict):
                found |= {
                    f"{name}.{part}": Effects(labels, mean[part], sd[part], None, chances)
                    for part in mean
                }
            else:
                found[name] = Effects(labels, mean, sd, None, chances)
        if (design := self.bound.design) is None:
            return found
        return design.named([found[term.name] for term in self.bound.problem.terms])
