"""`ar1(time|g)`: an effect for each time in each group."""

import ast
from typing import Any

import numpy as np

from mcem_jax.glmm import syntax
from mcem_jax.glmm.density import Loadings
from mcem_jax.glmm.evaluation import Evaluator
from mcem_jax.glmm.formula import MAIN, RandomTerm
from mcem_jax.glmm.frame import Factor, Frame
from mcem_jax.glmm.groupings import TINY, Grouping, codes_among
from mcem_jax.model.space import Entry
from mcem_jax.model.supports import interval, positive


class Series(Grouping):
    """An `ar1` term. Its levels are the times seen in each group, in order."""

    def __init__(self, term: RandomTerm, evaluator: Evaluator) -> None:
        assert term.time is not None
        self.time: Any = term.time
        super().__init__([term], evaluator, None)
        group, self.is_plain = self.name, False
        self.name, self.effects = f"ar1({syntax.show(self.time)}|{group})", ["ar1"]
        self.entries, self.extras = (
            (Entry(f"sd(ar1|{group})", positive()),),
            (Entry(f"rho(ar1|{group})", interval(-1, 1)),),
        )
        self.loadings = Loadings(f"g {self.name}", (self.entries[0].name,), 1, True, (MAIN,))
        self.times = self.factors[-1].levels[self.levels[:, -1]]
        first = np.append(True, (np.diff(self.levels[:, :-1], axis=0) != 0).any(1))
        self.series, self.gaps = (
            np.cumsum(first) - 1,
            np.where(first, 0, np.diff(self.times, prepend=0)),
        )
        if first.all():
            raise ValueError(f"{self.name} has one time in each group, so it has no correlation")

    def _times(self, frame: Frame) -> np.ndarray:
        named = isinstance(self.time, ast.Name) and isinstance(
            column := frame.columns[self.time.id], Factor
        )
        plain = named and column.seconds is None  # type: ignore[union-attr]
        times = frame.numbers(self.time.id) if plain else self.evaluator.numbers(self.time, frame)
        whole = (times % 1 == 0) & (abs(times) < 2**31)
        frame.require(
            whole, f"the time {syntax.show(self.time)!r}", times, "ar1 needs whole numbers"
        )
        return times.astype(int)

    def _factors(self, frame: Frame) -> list[Factor]:
        return [
            *super()._factors(frame),
            Factor(*np.unique(self._times(frame), return_inverse=True)),
        ]

    def start(self, sd: float) -> list[float]:
        # The correlation starts at a half over a usual gap.
        return [
            *super().start(sd),
            2 * np.arctanh(0.5 ** (1 / np.median(self.gaps[self.gaps > 0]))),
        ]

    def _rho(self, params: dict[str, Any]) -> float:
        return float(np.clip(params[self.extras[0].name], TINY - 1, 1 - TINY))

    def carried(self, params: dict[str, Any]) -> np.ndarray:
        """Each level's correlation with the one before it."""
        return self._rho(params) ** self.gaps * (self.gaps > 0)

    def precision(self, params: dict[str, Any]) -> Any:
        from scipy import sparse

        carried = self.carried(params)
        steps = sparse.diags_array([np.ones(len(carried)), -carried[1:]], offsets=[0, -1])
        return (
            steps.T @ sparse.diags_array(1 / (1 - carried**2)) @ steps @ super().precision(params)
        )

    def link(self, frame: Frame, params: dict[str, Any]) -> tuple[Any, np.ndarray]:
        """A time that was not seen follows from the nearest seen before it and after it."""
        from scipy import sparse

        groups = (
            codes_among(n, old, frame.factor(n)).tolist()
            for n, old in zip(self.columns, self.factors, strict=False)
        )
        known = dict(
            zip(map(tuple, self.levels[:, :-1].tolist()), self.series.tolist(), strict=True)
        )
        series, times = (
            np.array([known.get(row, -1) for row in zip(*groups, strict=True)]),
            self._times(frame),
        )
        after = np.searchsorted(self.series * 2**33 + self.times, series * 2**33 + times, "right")
        near = np.clip([after - 1, after], 0, len(self.times) - 1)
        seen = (self.series[near] == series) & (near == [after - 1, after])
        a, b = self._rho(params) ** abs(self.times[near] - times) * seen
        weights = np.array([a * (1 - b**2), b * (1 - a**2)]) / (1 - (a * b) ** 2)
        places = np.tile(np.arange(len(frame)), 2), near.ravel()
        matrix = sparse.csr_array((weights.ravel(), places), (len(frame), len(self.times)))
        return matrix, (1 - a**2) * (1 - b**2) / (1 - (a * b) ** 2)
