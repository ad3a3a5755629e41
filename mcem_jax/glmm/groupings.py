"""The random terms of a formula, gathered by grouping."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mcem_jax.glmm.density import Loadings
from mcem_jax.glmm.formula import Formula, RandomTerm
from mcem_jax.glmm.frame import Frame
from mcem_jax.glmm.matrices import Matrix
from mcem_jax.glmm.supports import Spread
from mcem_jax.model.space import Entry
from mcem_jax.model.supports import positive

MOST_EFFECTS = 20  # in one level


class Grouping:
    """One set of levels with its effects: `z` is (rows, effects), never rows by levels."""

    def __init__(self, formula: Formula, terms: list[RandomTerm], frame: Frame) -> None:
        self.columns = [formula.columns[alias] for alias in terms[0].grouping]
        self.name = ":".join(self.columns)
        self.levels, self.codes = self._levels(frame)
        if len(self.levels) < 2:
            raise ValueError(
                f"the grouping {self.name!r} has only one level, so its variance cannot be "
                "estimated; remove that term"
            )
        self.matrices = [Matrix(formula, term.terms, frame) for term in terms]
        self.z = np.hstack([matrix.values for matrix in self.matrices])
        self.blocks: list[list[str]] = []  # the effects, in sets that are correlated
        for term, matrix in zip(terms, self.matrices, strict=True):
            names = ["1" if name == "Intercept" else name for name in matrix.names]
            self.blocks += [names] if term.correlated else [[name] for name in names]
        self.effects = [name for block in self.blocks for name in block]
        if len(set(self.effects)) < len(self.effects):
            raise ValueError(
                f"the grouping {self.name!r} gets the same effect twice; a second term for it "
                f"should drop its intercept, as in (0 + x|{self.name})"
            )
        if len(self.effects) > MOST_EFFECTS:
            raise ValueError(
                f"the grouping {self.name!r} has {len(self.effects)} effects in each level, past "
                f"the limit of {MOST_EFFECTS}"
            )
        self.entries = tuple(self._entries())
        keys = tuple(entry.name for entry in self.entries)
        self.loadings = Loadings(f"g {self.name}", keys, len(self.effects), self.effects == ["1"])

    def _levels(self, frame: Frame) -> tuple[list[tuple[Any, ...]], np.ndarray]:
        factors = [frame.factor(name) for name in self.columns]
        codes = factors[0].codes
        for factor in factors[1:]:
            codes = np.unique(codes * len(factor.levels) + factor.codes, return_inverse=True)[1]
        example = np.zeros(codes.max() + 1, int)
        example[codes] = np.arange(len(codes))
        return list(
            zip(*(f.levels[f.codes[example]].tolist() for f in factors), strict=True)
        ), codes

    def _entries(self) -> Iterator[Entry]:
        for block in self.blocks:
            sds = [f"sd({name}|{self.name})" for name in block]
            if len(block) == 1:
                yield Entry(sds[0], positive())
                continue
            pairs = zip(*np.tril_indices(len(block), -1), strict=True)
            cors = [f"cor({block[j]},{block[i]}|{self.name})" for i, j in pairs]
            yield Entry(sds[0], Spread((len(block), len(block))), (*sds, *cors))

    @property
    def labels(self) -> np.ndarray:
        if len(self.columns) == 1:
            return np.fromiter((label for (label,) in self.levels), object)
        return np.array([":".join(map(str, level)) for level in self.levels], object)

    def start(self, sd: float) -> list[float]:
        """Free coordinates at which each effect moves the linear predictor by about `sd`."""
        sizes = iter(np.sqrt((self.z**2).mean(0)))
        free: list[float] = []
        for block in self.blocks:
            free += [np.log(sd / (next(sizes) or 1)) for _ in block]
            free += [0.0] * (len(block) * (len(block) - 1) // 2)
        return free

    def covariance(self, params: dict[str, Any]) -> np.ndarray:
        """Of one level's effects, from the parameters as users read them."""
        whole, first = np.zeros((len(self.effects),) * 2), 0
        for block, entry in zip(self.blocks, self.entries, strict=True):
            values = np.array([params[name] for name in entry.scalars or (entry.name,)], float)
            part = slice(first, first := first + len(block))
            whole[part, part] = (
                entry.support.matrix(values) if isinstance(entry.support, Spread) else values**2
            )
        return whole

    def on(self, frame: Frame) -> np.ndarray:
        return np.hstack([matrix.on(frame) for matrix in self.matrices])

    def codes_on(self, frame: Frame) -> np.ndarray:
        """Each new row's level, or -1 for a level that the fit never saw."""
        levels, codes = self._levels(frame)
        place = {level: index for index, level in enumerate(self.levels)}
        return np.array([place.get(level, -1) for level in levels])[codes]


def groupings(formula: Formula, frame: Frame) -> list[Grouping]:
    gathered: dict[frozenset[str], list[RandomTerm]] = {}
    for term in formula.random:
        gathered.setdefault(frozenset(term.grouping), []).append(term)
    return [Grouping(formula, terms, frame) for terms in gathered.values()]
