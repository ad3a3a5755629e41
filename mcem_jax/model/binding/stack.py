"""Bound data sets of one shape, stacked so that one program can fit them side by side."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import is_everything, repeated, stack, take
from mcem_jax.model.binding.bound import Bound
from mcem_jax.model.problems.problem import Problem
from mcem_jax.results.record import Record
from mcem_jax.tracing import signature


@dataclass(frozen=True, eq=False)
class Stack:
    """Every array has the data sets on its first axis, and holds what they share only once."""

    places: np.ndarray  # in the list that was bound
    members: list[Bound]  # each one's own, or one from which it differs only in some numbers
    problems: Problem
    starts: np.ndarray  # the default ones, in the problems' coordinates
    observations: np.ndarray
    suspects: np.ndarray  # see `Bound.suspects`
    chosen: np.ndarray | None = None  # the starts with the user's own, if the members' would not do

    @classmethod
    def of(cls, members: Mapping[int, Bound]) -> "Stack":
        """From data sets that were bound one by one, by their places."""
        bounds = list(members.values())
        return cls(
            places=np.array(list(members)),
            members=bounds,
            problems=stack([bound.problem for bound in bounds]),
            starts=np.array([bound.start_at(None)[0] for bound in bounds]),
            observations=np.array([bound.observations or 0 for bound in bounds]),
            suspects=np.array([bound.suspects for bound in bounds]),
        )

    @classmethod
    def repeating(cls, bound: Bound, places: np.ndarray) -> "Stack":
        """One data set in all these places."""
        arrays = bound.problem, bound.start_at(None)[0], bound.suspects
        problems, starts, suspects = repeated(arrays, len(places))
        observations = np.full(len(places), bound.observations or 0)
        return cls(places, [bound] * len(places), problems, starts, observations, suspects)

    @property
    def first(self) -> Bound:
        return self.members[0]

    def part(self, index: np.ndarray) -> "Stack":
        if is_everything(index, len(self.places)):
            return self
        members = [self.members[at] for at in index.tolist()]
        arrays = self.problems, self.starts, self.observations, self.suspects, self.chosen
        return Stack(self.places[index], members, *take(arrays, index))

    def reported(self, record: Record) -> Record:
        """The engine's record of these data sets as users read it: without any padding, and with
        what only the data know."""
        if len(self.first.visible) < record["params"].shape[1]:
            record = record.only(self.first.visible)
        known = np.any(self.suspects, axis=1)
        fields = {
            "observations": self.observations.copy(),
            "suspect": np.where(known, self.suspects.argmax(1), record["suspect"]),
            "ridge": np.where(known[:, None], self.suspects, record["ridge"]),
        }
        return Record(record | fields)


class Binding(NamedTuple):
    """What became of a list of data sets."""

    stacks: list[Stack]
    refusals: dict[int, ValueError]  # by place

    def only_stack(self) -> Stack:
        """Of a list of one.

        Raises:
            ValueError: if that data set was refused.
        """
        for error in self.refusals.values():
            raise error
        (stack,) = self.stacks
        return stack

    def only(self) -> Bound:
        """The one member of the `only_stack`."""
        return self.only_stack().first


def by_shape(bounds: Mapping[int, Bound]) -> list[Stack]:
    """A stack for each shape and coding."""
    gathered: dict[Hashable, dict[int, Bound]] = defaultdict(dict)
    for place, bound in bounds.items():
        gathered[signature(bound.problem), bound.coding][place] = bound
    return [Stack.of(members) for members in gathered.values()]
