"""What every kind of model has, and the one way in for its data."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mcem_jax.arrays import Array, Columns, Function, PyTree, Row
from mcem_jax.caution import Caution
from mcem_jax.model.binding import variants
from mcem_jax.model.binding.bound import Bound
from mcem_jax.model.binding.options import Options, once
from mcem_jax.model.binding.stack import Binding, Stack, by_shape
from mcem_jax.model.binding.variants import Example
from mcem_jax.model.closed_forms import ClosedForms
from mcem_jax.model.data.table import checked_arrays
from mcem_jax.model.problems.problem import JointProblem
from mcem_jax.model.space import Space, Supports
from mcem_jax.results.fit import AfterFit, Fit
from mcem_jax.results.fits import Fits
from mcem_jax.results.record import Header, Record
from mcem_jax.results.tested_fits import AfterFits

MOST_PARAMETERS = 2000  # the information is dense, and is decomposed in every iteration


@dataclass(frozen=True)
class Simulator:
    """A function from a key to a data set, which `fit_many` runs in 64 bits."""

    function: Callable[[Array], PyTree]
    model: "BaseModel | None" = None  # that made it, if it matters to those fitted to its data
    wide = True

    def __call__(self, key: Array) -> PyTree:
        return self.function(key)


@dataclass(frozen=True)
class HostSimulator:
    """A function from a key to a data set that runs in NumPy, so that its data sets are a list."""

    function: Callable[[np.ndarray], Columns]

    def __call__(self, key: Array) -> Columns:
        is_typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        return self.function(np.asarray(jax.random.key_data(key) if is_typed else key))


def _fresh(array: np.ndarray) -> Array:
    """A copy, since JAX ties a NumPy array to the precision in which it first saw it."""
    return jnp.asarray(np.array(array))


class BaseModel:
    """What every kind of model holds."""

    start: Mapping[str, ArrayLike] | None = None
    has_coefficients: ClassVar[bool] = False  # which a restricted likelihood can integrate out

    def __init__(
        self, density: Function, name: str, params: Supports, closed: ClosedForms | None
    ) -> None:
        if not callable(density):
            raise ValueError(f"{name} must be a function, not {density!r}")
        if not (closed is None or isinstance(closed, ClosedForms)):
            raise ValueError(f"closed must be an mc.ClosedForms, not {closed!r}")
        self.params = params
        self.space = params if isinstance(params, Space) else Space.of(params, "params")
        self.closed = closed or ClosedForms()
        if self.space.bare:
            raise ValueError("params must be a dict of supports, such as {'mu': mc.real()}")
        if self.space.size > MOST_PARAMETERS:
            raise ValueError(
                f"the model has {self.space.size:,} parameters, past the limit of "
                f"{MOST_PARAMETERS:,}; make some of them latents with a common distribution"
            )
        if not self.space.continuous.all():
            raise ValueError("params cannot be integers: mc.integer is for latents only")

    def starting_at(self, **start: ArrayLike) -> Self:
        """The same model with a start of its own, for parameters that `fit` is given none for."""
        return self._with(start=start)

    def simulator(self, data: Any, params: Mapping[str, ArrayLike]) -> Callable[[Array], PyTree]:
        """A JAX function from a key to a new data set on the design of `data`, for `fit_many`."""
        return self._simulator(checked_arrays(data), params)

    def guarded(self) -> "BaseModel":
        """The same model with its densities guarded; see `guarding`."""
        raise NotImplementedError

    def coded_like(self, bound: Bound, time_unit: str) -> "BaseModel":
        """The same model, which puts any data set's levels in the order that these data have."""
        return self

    def _with(self, **attributes: object) -> Self:
        model = copy.copy(self)
        vars(model).update(attributes)
        return model

    def bind(
        self,
        datasets: Sequence[Any],
        options: Options | None = None,
        example: Example | None = None,
        known: Mapping[int, Bound] | None = None,
    ) -> Binding:
        """Check the data sets and join them to the model. One fit is a list of one.

        Args:
            example: those that differ from it only in some numbers are bound all at once.
            known: by place, those that were bound with these options before.
        """
        options, known = options or Options(), known or {}
        together = self._bind_together(datasets, options, example) if example else None
        stacks = [together] if together and len(together.places) else []
        others = np.delete(np.arange(len(datasets)), stacks[0].places if stacks else [])
        bounds, refusals = {}, {}
        for place in others.tolist():
            try:
                bound = known.get(place) or self._join(datasets[place], options)
                bounds[place] = _cautious(bound, options)
            except ValueError as error:
                refusals[place] = error
        return Binding(stacks + by_shape(bounds), refusals)

    def _bind_together(
        self, datasets: Sequence[Any], options: Options, example: Example
    ) -> Stack | None:
        are_the_same = variants.are_all(datasets, example.data)
        differing = {} if are_the_same else variants.differing_columns(datasets, example.data)
        if differing is None:
            return None
        if not differing:
            return Stack.repeating(example.bound, np.arange(len(datasets)))
        if options.on_a_device:
            differing = variants.on_the_device(differing)
        return self._vary(example.bound, differing, options)

    def _join(self, data: Any, options: Options) -> Bound:
        """What each kind of model makes of one data set."""
        raise NotImplementedError

    def _vary(self, bound: Bound, differing: Row, options: Options) -> Stack | None:
        """A bound data set with other values in some columns, where a kind of model can do that
        without binding each anew."""
        return None

    def design_for_responses(self, data: object) -> tuple[str, Columns]:
        """For `responses=`: the column that each takes the place of, and the checked others."""
        raise ValueError("responses= needs a formula, which says what the response is")

    def coded_by(self, table: Columns, is_seen: np.ndarray) -> "BaseModel":
        """For `responses=`: return the model whose parameters are those of these rows of the
        design, whichever of them a response lacks."""
        return self

    def corrections(
        self,
        datasets: Sequence[object],
        example: Example,
        header: Header,
        record: Record,
        wanted: str,
        options: Options,
    ) -> Iterator[tuple[np.ndarray, Columns]]:
        """For a model with terms: yield some places in the record at a time, with what their tests
        rest on. See `Tested._find_restricted`."""
        raise NotImplementedError

    def result(self, header: Header, record: Record, deferred: AfterFit, bound: Bound) -> Fit:
        """One fit, of the class that this kind of model gives."""
        return Fit(header, record, deferred)

    def results(self, header: Header, record: Record, after: AfterFits) -> Fits:
        """Return a batch of fits, of the class that this kind of model gives."""
        return Fits(header, record, after)

    def groupings(self, names: list[str]) -> list[tuple[str, ...]]:
        """Return, for a table with these columns, those that label the levels of each grouping."""
        raise ValueError(
            "resample needs a model with groupings; write it as a Hierarchical model if it has some"
        )

    def check_simulator(self) -> None:
        if self.closed.simulate is None:
            raise ValueError("simulating needs a model with mc.ClosedForms(simulate=...)")

    def check_data_from(self, simulator: Simulator) -> None:
        """Refuse another model's simulator if this one would misread its data."""

    def _simulator(self, data: Any, params: Mapping[str, ArrayLike]) -> Callable[[Array], PyTree]:
        self.check_simulator()
        simulate = self.closed.simulate
        assert simulate is not None
        self.space.check_whole(params)
        values = {name: np.asarray(value, float) for name, value in params.items()}
        return Simulator(lambda key: simulate(key, *jax.tree.map(_fresh, (values, data))))


def _cautious(bound: Bound, options: Options) -> Bound:
    """Without the shortcuts that the check has found fault with."""
    if not options.caution:
        return bound
    problem = bound.problem.replace(caution=options.caution)
    if Caution.PLAIN in options.caution:
        problem = problem.replace(apart=once(options.traces, "apart", object))
        if isinstance(problem, JointProblem):
            problem = problem.replace(separable=False)
    return replace(bound, problem=problem)
