"""Turning `fixed=` and `log_prior=` into a `Restraint`."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mcem_jax import checks
from mcem_jax.arrays import Array
from mcem_jax.compiling.programs import Effort, call
from mcem_jax.engine import kernels
from mcem_jax.engine.loop import EDGE
from mcem_jax.kernels import restraint as restraints
from mcem_jax.kernels.restraint import Restraint
from mcem_jax.model.problem import Bound, scalar
from mcem_jax.model.space import Space
from mcem_jax.model.supports import Ordered, Simplex
from mcem_jax.results.record import element_names, split
from mcem_jax.tracing import Traced

_NOTHING = 1e-9  # of a row of the Jacobian: what is left of one that the others imply
_AGREE = 1e-7  # for a value that the others imply


def targets(space: Space, fixed: Any) -> np.ndarray:
    """A value for each element that users read, or NaN."""
    if not isinstance(fixed, Mapping):
        raise ValueError(f"fixed must be a dict of parameter values, not {fixed!r}")
    names = element_names(space.shapes)
    views = split(space.shapes, flat := np.full(len(names), np.nan))
    views |= {name: flat[at, ...] for at, name in enumerate(names) if name not in views}
    for name, value in fixed.items():
        checks.one_of("parameter in fixed:", name, views)
        try:
            views[name][...] = np.asarray(value, float)
        except (TypeError, ValueError):
            shape = views[name].shape
            raise ValueError(
                f"fixed[{name!r}] must be numbers of shape {shape}, not {value!r}"
            ) from None
    for at in np.flatnonzero((flat < space.bounds[0]) | (flat > space.bounds[1])):
        raise ValueError(f"fixed has {names[at]!r} = {flat[at]}, which is outside its support")
    return flat


def traced_prior(space: Space, log_prior: Callable[[Any], Any]) -> Traced:
    def of_elements(elements: Array) -> Array:
        return scalar(log_prior(split(space.shapes, elements)), "log_prior").astype(float)

    prior = Traced(of_elements, "log_prior", example := (np.zeros(space.bounds.shape[1]),))
    try:
        prior.first or of_elements(*example)  # noqa: B018 - it raises the function's own error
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
            usable = part.start + np.flatnonzero(
                abs(left[element, part]) > _NOTHING * abs(jacobian[element, part])
            )
            if len(usable := usable[abs(left[element, usable]) > 1e-14 * sizes[element]]):
                own = usable[space.owners[usable] == element]
                pivot = usable[0] if isinstance(entry.support, Ordered) else [*own, usable[-1]][0]
                sets[pivot] = element
                left -= np.outer(left[:, pivot] / left[element, pivot], left[element])
        first = last
    return sets, (sizes > 0) & (abs(left) <= _NOTHING * abs(jacobian) + 1e-15 * sizes[:, None]).all(
        1
    )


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
    sides = np.where(upward, 1, -1) * ((low | high) & space.edges.any(1))
    on_edge = np.zeros(len(wanted), bool)
    on_edge[space.owners[sides != 0]] = True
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


def restrained(
    bound: Bound, theta: np.ndarray, values: np.ndarray, prior: Traced | None
) -> tuple[np.ndarray, Restraint]:
    """The start moved to where the elements have these `values`, and what keeps them there."""
    space, reporter, theta = bound.problem.space, bound.problem.reporter, theta.copy()
    visible = np.arange(len(values)) if bound.standard is None else bound.standard.visible
    wanted = np.full(space.bounds.shape[1], np.nan)
    wanted[visible] = values
    sides, on_edge = _edges(space, wanted)
    at_edge, inside = sides != 0, ~np.isnan(wanted) & ~on_edge
    # Other coordinates of a simplex mean something else once some are at their edges.
    weights = at_edge & ~space.owns_edge
    theta[weights] = EDGE * sides[weights]
    jacobian = call(kernels.natural, reporter, theta, effort=Effort.NONE)[1] * ~at_edge
    sets, known = _pivots(space, jacobian, inside)
    known |= on_edge
    theta[at_edge] = EDGE * sides[at_edge]
    restraint = Restraint(prior, visible, wanted, sets, at_edge | (sets >= 0))
    theta = call(restraints.settle, restraint, reporter, theta, effort=Effort.NONE)
    reached = call(kernels.natural, reporter, theta, effort=Effort.NONE)[0]
    met = np.isnan(wanted) | np.isclose(
        reached, wanted, _AGREE, _AGREE * np.nanmax([*abs(wanted[inside]), 1])
    )
    if not met.all():
        names = np.array(element_names(bound.space.shapes))[~met[visible]].tolist()
        raise ValueError(
            f"the fixed values of {names[:8]} cannot hold together with the start of the others; "
            "keep them strictly inside their support, or give a start that agrees with them"
        )
    return theta, restraint.replace(targets=np.where(known & np.isnan(wanted), reached, wanted))
