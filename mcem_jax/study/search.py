"""Searching over starts for the global maximum. Each population is one batch of fits."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from mcem_jax import checks
from mcem_jax.batch.fit_many import fit_many
from mcem_jax.compiling import programs
from mcem_jax.model.kinds.base import BaseModel
from mcem_jax.results import record
from mcem_jax.results.fit import Fit
from mcem_jax.results.fits import Fits
from mcem_jax.results.text import Text, number, table
from mcem_jax.status import ConvergenceWarning

Ranges = Mapping[str, tuple[ArrayLike, ArrayLike]]


@dataclass(frozen=True)
class Maximum:
    fit: Fit
    count: int  # the starts that led here, or to a relabelling of it


@dataclass(frozen=True)
class Search:
    maxima: list[Maximum]  # distinct, the highest first
    fits: Fits  # from every start
    history: np.ndarray  # the best log-likelihood after each generation

    @property
    def best(self) -> Fit:
        if not self.maxima:
            raise ValueError(f"no start reached a maximum: {self.fits.counts}")
        return self.maxima[0].fit

    @property
    def collapsed(self) -> list[Fit]:
        """Runs along which the likelihood rose without limit, as when a component's variance
        collapses onto a few points. They are never among the `maxima`."""
        return list(self.fits[self.fits.status == "diverged"])

    def summary(self) -> Text:
        rows = [
            [
                f"{found.fit.loglik:.3f}",
                found.count,
                *(number(v, 4) for v in found.fit._record["params"][0]),
            ]
            for found in self.maxima
        ]
        others = {s: n for s, n in self.fits.counts.items() if s not in ("converged", "boundary")}
        notes = [
            f"{count} starts "
            + ("collapsed or diverged" if status == "diverged" else f"ended as {status}")
            for status, count in others.items()
        ]
        return Text("\n".join([table(["loglik", "starts", *self.fits.names], rows, 0), *notes]))


class _Population:
    """Starts in free coordinates, and the fits from them."""

    def __init__(
        self, model: BaseModel, data: Any, ranges: Ranges, size: int, seed: int, options: Any
    ) -> None:
        checks.whole("population", size, 4)
        checks.whole("seed", seed, 0)
        if "start" in options:
            raise ValueError("a search makes its own starts; give ranges in place of start")
        self.model, self.data, self.seed, self.options = model, data, seed, options
        self.size, self.random = size, np.random.default_rng(seed)
        with programs.settings():
            bound = model.bind([data]).only()
            self.space = bound.problem.space
            if not all(
                isinstance(pair, tuple | list) and len(pair) == 2 for pair in ranges.values()
            ):
                raise ValueError("ranges must map each parameter to a pair (low, high)")
            ends = [
                self.space.start(
                    {name: pair[end] for name, pair in ranges.items()},
                    bound.start + default,
                    "ranges",
                )
                for end, default in enumerate((-1.0, 1.0))
            ]
        self.low, self.high = np.minimum(*ends), np.maximum(*ends)
        self._report = jax.jit(jax.vmap(self.space.report))
        self.generations: list[Fits] = []

    def uniform(self) -> np.ndarray:
        """A Latin hypercube."""
        strata = self.random.permuted(np.tile(np.arange(self.size), (len(self.low), 1)), axis=1).T
        return (
            self.low
            + (self.high - self.low) * (strata + self.random.random(strata.shape)) / self.size
        )

    def climb(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each start ends and its height there; a failed run keeps its start, at -∞."""
        with programs.settings():
            natural = record.split(self.space.shapes, np.asarray(self._report(starts)))
        options = self.options | {
            "start": [{name: v[i] for name, v in natural.items()} for i in range(len(starts))],
            "seed": self.seed + len(self.generations),
        }
        if folder := options.get("checkpoint"):
            options["checkpoint"] = Path(folder) / f"generation-{len(self.generations)}"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the search reports them
            fits = fit_many(self.model, self.data, replicates=len(starts), **options)
        self.generations.append(fits)
        ends = starts.copy()
        with programs.settings():
            for index in np.flatnonzero(fits.status == "converged"):
                ends[index] = self.space.start(
                    {n: v[index] for n, v in fits.params.items()}, starts[index]
                )
        return ends, np.where(fits.usable, fits.loglik, -np.inf)

    def evolve(self, generations: int, breed: Callable[[np.ndarray], np.ndarray]) -> Search:
        """`breed` makes new starts from the best ends so far, which come ranked."""
        checks.whole("generations", generations)
        ends, heights = self.climb(self.uniform())
        history = [heights.max()]
        for _ in range(generations - 1):
            ranked = np.argsort(-heights, kind="stable")[: self.size]
            new_ends, new_heights = self.climb(breed(ends[ranked]))
            ends, heights = (
                np.vstack([ends[ranked], new_ends]),
                np.append(heights[ranked], new_heights),
            )
            history.append(heights.max())
        last = self.generations[-1]
        fits = Fits(
            last._header, record.Record.join([f._record for f in self.generations]), last._after
        )
        return Search(_distinct(fits), fits, np.array(history))


def _distinct(fits: Fits) -> list[Maximum]:
    """Group the maxima. Sorting each parameter's elements makes relabellings alike."""
    groups: list[list[int]] = []
    flat = np.hstack([np.sort(v.reshape(len(fits), -1)) for v in fits.params.values()])
    reach = np.hstack(
        [
            np.repeat(np.fmax.reduce(v.reshape(len(fits), -1), 1, keepdims=True), v[0].size, 1)
            for v in fits.se.values()
        ]
    )
    for index in sorted(
        np.flatnonzero(fits.usable).tolist(), key=lambda index: -fits.loglik[index]
    ):
        for group in groups:
            apart = np.abs(flat[group[0]] - flat[index]) > 0.3 * reach[group[0]]
            if _level(fits, group[0], index) and not apart.any():
                group.append(index)
                break
        else:
            groups.append([index])
    return [Maximum(fits[group[0]], len(group)) for group in groups]


def _level(fits: Fits, first: int, second: int) -> bool:
    noise = np.hypot(fits.loglik_mcse[first], fits.loglik_mcse[second])
    return bool(abs(fits.loglik[first] - fits.loglik[second]) < 0.02 + 5 * noise)


def multi_start(
    model: BaseModel,
    data: Any,
    ranges: Ranges,
    *,
    population: int = 32,
    seed: int = 0,
    **options: Any,
) -> Search:
    """Fit from `population` starts spread over `ranges`.

    Args:
        ranges: `(low, high)` on the natural scale for some or all parameters. Any other is spread
            one unit either side of its default start, in free coordinates.
        options: those of `fit_many`.
    """
    return _Population(model, data, ranges, population, seed, options).evolve(1, lambda ends: ends)


def cross_entropy(
    model: BaseModel,
    data: Any,
    ranges: Ranges,
    *,
    population: int = 32,
    generations: int = 4,
    elite: float = 0.25,
    smoothing: float = 0.6,
    seed: int = 0,
    **options: Any,
) -> Search:
    """Draw each generation's starts from a normal distribution, moved by `smoothing` toward the
    best `elite` share of the maxima so far. The other arguments are those of `multi_start`."""
    checks.between("elite", elite, 0, 1)
    checks.between("smoothing", smoothing, 0, 1)
    pool = _Population(model, data, ranges, population, seed, options)
    moments = np.array([(pool.low + pool.high) / 2, (pool.high - pool.low) ** 2 / 12])

    def breed(ends: np.ndarray) -> np.ndarray:
        best = ends[: max(round(elite * population), 2)]
        moments[:] += smoothing * (np.array([best.mean(0), best.var(0)]) - moments)
        return pool.random.normal(moments[0], np.sqrt(moments[1]), ends.shape)

    return pool.evolve(generations, breed)


def genetic(
    model: BaseModel,
    data: Any,
    ranges: Ranges,
    *,
    population: int = 32,
    generations: int = 4,
    mutation: float = 0.25,
    seed: int = 0,
    **options: Any,
) -> Search:
    """Breed starts from the maxima so far: parents by tournament, each coordinate from either
    parent, or with chance `mutation` drawn anew. The other arguments are those of `multi_start`."""
    checks.between("mutation", mutation, 0, 1)
    pool = _Population(model, data, ranges, population, seed, options)

    def breed(ends: np.ndarray) -> np.ndarray:
        mothers, fathers = ends[pool.random.integers(len(ends), size=(2, len(ends), 2)).min(2)]
        children = np.where(pool.random.random(ends.shape) < 0.5, mothers, fathers)
        return np.where(pool.random.random(ends.shape) < mutation, pool.uniform(), children)

    return pool.evolve(generations, breed)
