"""One data set joined to its model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mcem_jax.arrays import Columns
from mcem_jax.labels import lookalike_notes
from mcem_jax.model.data import digests
from mcem_jax.model.problems.problem import Problem
from mcem_jax.model.space import Space
from mcem_jax.model.supports import Support
from mcem_jax.results.fit import Effects
from mcem_jax.results.record import Terms
from mcem_jax.written.density import Written


class Coding(NamedTuple):
    """What gives the parameters their meaning, and so must be the same throughout a batch."""

    parameters: tuple[tuple[str, tuple[int, ...]], ...]  # with their shapes
    supports: tuple[Support, ...]  # of those, where the data can change them
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()  # of each factor, in order
    time_unit: str = "days"


@dataclass(frozen=True, eq=False)
class Bound:
    """A problem, with the facts about its data that stay on the host.

    The methods are all that the engine asks of a kind of model. A kind that gives the engine other
    coordinates than the users' own overrides them.
    """

    problem: Problem
    start: np.ndarray  # the default, in the free coordinates of `space`
    observations: int | None
    labels: Columns  # the levels of each grouping
    columns: Columns  # the numbers that the model reads, in the order of the rows
    codes: Columns  # each row's level in each grouping
    written: Written
    latent_spaces: list[Space]  # of each grouping in `written`
    source: np.ndarray | None = None  # the row in each of the problem's places
    is_proper: ClassVar[bool] = False  # its density is never 0, so that -∞ can only be overflow

    @property
    def space(self) -> Space:
        """The parameters as users know them."""
        return self.problem.space

    @property
    def visible(self) -> np.ndarray:
        """Which of the problem's elements users read."""
        return np.arange(self.problem.space.bounds.shape[1])

    @property
    def suspects(self) -> np.ndarray:
        """Which of those the problem's `known_status` is about."""
        return np.zeros(len(self.visible), bool)

    @property
    def coefficients(self) -> np.ndarray:
        """Which of the problem's coordinates a test takes as coefficients, and not as variances."""
        return ~self.problem.space.is_bounded

    def terms(self) -> Terms:
        return ()

    def hypotheses(self) -> Columns:
        """See `Hypotheses.type_three`."""
        return {}

    def not_estimable(self, whole: "Bound") -> set[str]:
        """Return the parameters that mean something else in the `whole` data set."""
        return set()

    @property
    def names_read(self) -> list[str]:
        """Of the user's columns."""
        return list(self.columns)

    @cached_property
    def coding(self) -> Coding:
        supports = tuple(entry.support for entry in self.space.entries)
        return Coding(tuple(self.space.shapes.items()), supports)

    def start_at(self, given: Any) -> tuple[np.ndarray, np.ndarray]:
        """The problem's coordinates for a user's `start=`, and those that a restart may move."""
        chosen = self.space.start(given, np.full(self.space.size, np.nan))
        movable = np.isnan(chosen)
        return np.where(movable, self.start, chosen), movable

    def near(self, params: Columns) -> np.ndarray:
        """The problem's coordinates for these parameters."""
        return self.start_at(params)[0]

    def for_profiles(
        self, elements: list[int], params: Columns, theta: np.ndarray
    ) -> tuple["Bound", np.ndarray]:
        """The same data in coordinates in which these elements can be held; and the estimate, which
        is `params` to users and `theta` here, in those."""
        return self, theta

    def reported_effects(self, effects: dict[str, Effects]) -> dict[str, Effects]:
        return effects

    def reported_draws(self, draws: Columns) -> Columns:
        return draws

    def digests(self) -> dict[str, int]:
        """See `digests.of`."""
        sizes = {f"the labels in {n!r}": digests.group_sizes(c) for n, c in self.codes.items()}
        named = {f"column {name!r}": column for name, column in self.columns.items()}
        return digests.of(sizes | named, next(iter(sizes), None))

    def notes(self) -> list[str]:
        """What was made of the data that a reader might not expect."""
        return [note for pair in self.labels.items() for note in lookalike_notes(*pair)]
