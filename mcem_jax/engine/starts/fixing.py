"""Turning `fixed=` and `log_prior=` into a `Constraints`."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from mcem_jax.arrays import Array, Params, as_a_stack
from mcem_jax.kernels.parameters import constraining
from mcem_jax.kernels.parameters.constraining import Constraints
from mcem_jax.kernels.parameters.natural_scale import natural_of_one
from mcem_jax.model.binding.bound import Bound
from mcem_jax.model.problems.problem import scalar
from mcem_jax.model.space import Space
from mcem_jax.model.supports import EDGE, Ordered, Simplex
from mcem_jax.results.record import element_names, split
from mcem_jax.tracing import Traced

_NOTHING = 1e-9  # of a row of the Jacobian: what is left of one that the others imply
_ROUNDING = 1e-14  # an entry of that row this small beside its greatest is no pivot
_AGREE = 1e-7  # for a value that the others imply


def traced_prior(space: Space, log_prior: Callable[[Params], ArrayLike]) -> Traced:
    def of_elements(elements: Array) -> Array:
        return scalar(log_prior(split(space.shapes, elements)), "log_prior").astype(float)

    example = np.zeros(space.bounds.shape[1])
    prior = Traced(of_elements, "log_prior", (example,))
    if prior.first is not None:
        return prior
    try:
        of_elements(example)  # it raises the function's own error
    except KeyError as error:
        raise ValueError(
            f"log_prior asks for {error}; the parameters are {list(space.shapes)}"
        ) from error
    return prior


def _pivots(
    space: Space, jacobian: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each coordinate the element that it is solved for; and the elements that are then known.

    It is Gaussian elimination, which prefers an element's own coordinate. In an ordered vector it
    prefers the earliest, which shifts all the others and so always has a solution.
    """
    left, sets = jacobian.copy(), np.full(space.size, -1)
    sizes, first = abs(jacobian).max(1), 0
    for entry, part in space.slices():
        last = first + entry.support.bounds()[0].size
        for element in first + np.flatnonzero(wanted[first:last]):
            least = np.maximum(_NOTHING * abs(jacobian[element, part]), _ROUNDING * sizes[element])
            usable = part.start + np.flatnonzero(abs(left[element, part]) > least)
            if not len(usable):
                continue
            own = usable[space.owners[usable] == element]
            if isinstance(entry.support, Ordered):
                pivot = usable[0]
            else:
                pivot = own[0] if len(own) else usable[-1]
            sets[pivot] = element
            left -= np.outer(left[:, pivot] / left[element, pivot], left[element])
        first = last
    is_nothing = abs(left) <= _NOTHING * abs(jacobian) + _ROUNDING / 10 * sizes[:, None]
    return sets, (sizes > 0) & is_nothing.all(1)


def _simplexes(space: Space) -> Iterator[tuple[str, Simplex, slice, np.ndarray]]:
    """Each with its name, its coordinates, and the places of its elements."""
    first = 0
    for entry, part in space.slices():
        places = first + np.arange(entry.support.bounds()[0].size)
        first += len(places)
        if isinstance(entry.support, Simplex):
            yield entry.name, entry.support, part, places.reshape(entry.support.shape)


def _edges(space: Space, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A value on an edge is a coordinate at infinity. These are each coordinate's side, or 0, and
    the elements whose values that settles."""
    low, high = (wanted == space.bounds)[:, space.owners] & space.owns_edge
    upward = np.where(space.edges.all(1), high, space.edges[:, 1])
    sides = np.where(upward, 1, -1) * ((low | high) & space.is_bounded)
    on_edge = np.zeros(len(wanted), bool)
    on_edge[space.owners[sides != 0]] = True
    is_falling = np.isneginf(wanted)
    if is_falling.any():  # a coefficient, which takes every linear edge with it
        sides[space.linear_edges] = -1
        on_edge |= is_falling
    for _, simplex, part, places in _simplexes(space):
        zeros = simplex.zeros(wanted[places])
        sides[part] = simplex.sides(zeros)
        on_edge[places] = zeros | ((~zeros).sum(-1, keepdims=True) == 1)
    return sides, on_edge


def with_room(space: Space, start: object, values: np.ndarray) -> object:
    """A start that may have zeros where a simplex's are fixed, moved just inside its support."""
    if not isinstance(start, Mapping):
        return start
    moved = dict(start)
    for name, simplex, _, places in _simplexes(space):
        zeros = simplex.zeros(values[places])
        if zeros.any() and np.shape(moved.get(name, ())) == simplex.shape:
            given = np.asarray(moved[name], float)
            moved[name] = np.where(zeros & (given == 0), _NOTHING, given * (1 - _NOTHING))
    return moved


def constrained(
    bound: Bound, start: np.ndarray, values: np.ndarray, prior: Traced | None
) -> tuple[np.ndarray, Constraints]:
    """The start moved to where the elements have these `values`, and what keeps them there."""
    space, reporter, theta = bound.problem.space, bound.problem.reporter, start.copy()
    visible = bound.visible
    wanted = np.full(space.bounds.shape[1], np.nan)
    wanted[visible] = values
    sides, on_edge = _edges(space, wanted)
    at_edge, inside = sides != 0, ~np.isnan(wanted) & ~on_edge
    # Other coordinates of a simplex mean something else once some are at their edges.
    weights = at_edge & ~space.owns_edge & ~space.linear_edges
    theta[weights] = EDGE * sides[weights]
    jacobian = natural_of_one(reporter, theta)[1] * ~at_edge
    sets, known = _pivots(space, jacobian, inside)
    known |= on_edge
    theta[at_edge] = EDGE * sides[at_edge]
    held = at_edge | (sets >= 0) | space.governed(at_edge)
    constraints = Constraints(prior, visible, wanted, sets, held)
    stacked = as_a_stack((constraints, reporter, theta))
    theta = np.asarray(constraining.settle(*stacked, is_batch=False)[:, 0])
    reached = natural_of_one(reporter, theta)[0]
    largest = abs(wanted[inside]).max(initial=1)
    met = np.isnan(wanted) | np.isclose(reached, wanted, _AGREE, _AGREE * largest)
    if not met.all():
        names = np.array(element_names(bound.space.shapes))[~met[visible]].tolist()
        raise ValueError(
            f"the fixed values of {names[:8]} cannot hold together with the start of the others; "
            "keep them strictly inside their support, or give a start that agrees with them"
        )
    implied = known & np.isnan(wanted)
    return theta, constraints.replace(targets=np.where(implied, reached, wanted))
