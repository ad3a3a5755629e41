"""A NumPyro function as a `Model`."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.extras import require
from mcem_jax.model import columns, supports
from mcem_jax.model.models import BaseModel, Model, Traces, once
from mcem_jax.model.problem import Bound
from mcem_jax.model.supports import Support
from mcem_jax.tracing import signature


@dataclass(frozen=True)
class _Transformed(Support):
    """A constraint with no support of ours, by NumPyro's own bijection. It has no edges."""

    constraint: Any

    @property
    def _transform(self) -> Any:
        return require("numpyro.distributions", "numpyro").biject_to(self.constraint)

    @property
    def size(self) -> int:
        return math.prod(self._transform.inverse_shape(self.shape))

    def constrain(self, free: Array) -> Array:
        return self._transform(free.reshape(self._transform.inverse_shape(self.shape)))

    def unconstrain(self, value: Any) -> Any:
        return self._transform.inv(jnp.asarray(value)).reshape(-1)

    def contains(self, value: np.ndarray) -> bool:
        return bool(np.all(self.constraint(value)))

    def _probe(self) -> tuple[np.ndarray, np.ndarray]:
        with jax.ensure_compile_time_eval():
            free = jnp.full(self.size, 0.1)
            return np.asarray(self.constrain(free)), np.reshape(
                jax.jacfwd(self.constrain)(free), (-1, self.size)
            )

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        value, jacobian = self._probe()
        moves = jacobian.any(1).reshape(self.shape)
        return np.where(moves, -np.inf, value), np.where(moves, np.inf, value)

    def owners(self) -> np.ndarray:
        return abs(self._probe()[1]).argmax(0)


def _support(name: str, constraint: Any, shape: tuple[int, ...], latent: bool) -> Support:
    distributions = require("numpyro.distributions", "numpyro")
    known, base = distributions.constraints, constraint
    while isinstance(base, known.independent):
        base = base.base_constraint
    low, high = (
        np.unique(getattr(base, end, far))
        for end, far in (("lower_bound", -np.inf), ("upper_bound", np.inf))
    )
    if base is known.boolean:
        return supports.integer(0, 1, *shape)
    if len(low) == len(high) == 1 and isinstance(base, known.integer_interval):
        return supports.integer(low.item(), high.item(), *shape)
    ranges = known.greater_than, known.less_than, known.interval
    if len(low) == len(high) == 1 and (base is known.real or isinstance(base, ranges)):
        return supports.interval(low.item(), high.item(), *shape)
    if base is known.simplex or base is known.ordered_vector:
        return (supports.simplex if base is known.simplex else supports.ordered)(
            shape[-1], *shape[:-1]
        )
    if len(shape) == 2 and (base is known.positive_definite or base is known.corr_matrix):
        return (supports.correlation if base is known.corr_matrix else supports.covariance)(
            shape[0]
        )
    if not (latent or base.is_discrete):
        try:
            distributions.biject_to(constraint)
            return _Transformed(shape, constraint)
        except NotImplementedError:
            pass
    remedy = "; give it a largest value" * bool(base.is_discrete)
    raise ValueError(
        f"the site {name!r} has the support {constraint!r}, which cannot be translated{remedy}"
    )


class NumPyroModel(BaseModel):
    """Its parameters and latents are settled when it meets its data."""

    def __init__(self, function: Callable[..., Any]) -> None:
        require("numpyro", "numpyro")
        if not callable(function):
            raise ValueError(f"from_numpyro needs a NumPyro model function, not {function!r}")
        self.function = function

    def check_simulator(self) -> None:
        raise ValueError("simulate a NumPyro model with numpyro.infer.Predictive, and fit the list")

    def bind(self, data: Any, padding: str = "fine", traces: Traces | None = None) -> Bound:
        return self._bind(data, traces, lambda model, arrays: model.bind(arrays, padding, traces))

    def bind_units(self, data: Any, padding: str, traces: Traces) -> Bound:
        return self._bind(
            data, traces, lambda model, arrays: model.bind_units(arrays, padding, traces)
        )

    def _bind(self, data: Any, traces: Traces | None, bind: Callable[..., Bound]) -> Bound:
        if hasattr(data, "columns"):
            data = {name: columns.read(data, name) for name in columns.names_of(data)}
        if not isinstance(data, Mapping):
            raise ValueError("the data of a NumPyro model are a dict of its keyword arguments")
        arrays = {name: np.asarray(value) for name, value in data.items() if np.ndim(value)}
        arrays = {
            n: columns.numbers(a, f"data[{n!r}]")
            for n, a in arrays.items()
            if a.dtype.kind in "iuf"
        }
        given = dict(data) | arrays
        key = "numpyro", signature(arrays), repr({n: v for n, v in data.items() if n not in arrays})
        sites = self._sites(given)
        # A function that reads an array's values in NumPy is made anew for each data set.
        model, passed = once(traces, key, lambda: self._translated(sites, given, arrays))
        if len(passed) < len(arrays) or any(
            np.ndim(data[name]) for name in data.keys() - arrays.keys()
        ):
            model, passed = self._translated(sites, given, arrays)
        bound = bind(model, {name: arrays[name] for name in passed})
        values = {name: site["value"] for name, site in sites.items() if site["type"] == "param"}
        start = np.nan_to_num(model.space.unconstrain(values), posinf=0, neginf=0)
        return bound._replace(start=start, observations=_observations(sites) or bound.observations)

    def _sites(self, given: dict[str, Any], shift: float = 0) -> dict[str, Any]:
        """One run, with each parameter at its first value, moved by `shift` in free coordinates."""
        numpyro = require("numpyro", "numpyro")

        def chosen(site: Any) -> Any:
            if site["type"] == "sample" and not site["is_observed"]:
                shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
                return site["fn"].support.feasible_like(
                    jnp.zeros(shape, int if site["fn"].support.is_discrete else float)
                )
            if site["type"] == "param" and shift and not callable(first := site["args"][0]):
                transform = numpyro.distributions.biject_to(_constraint(site))
                return transform(transform.inv(jnp.asarray(first, float)) + shift)
            return None

        seeded = numpyro.handlers.seed(self.function, 0)
        try:
            with numpyro.validation_enabled(False):
                return numpyro.handlers.trace(
                    numpyro.handlers.substitute(seeded, substitute_fn=chosen)
                ).get_trace(**given)
        except TypeError as error:
            raise ValueError(f"the NumPyro model cannot run on these data: {error}") from error

    def _translated(
        self, sites: dict[str, Any], given: dict[str, Any], arrays: dict[str, np.ndarray]
    ) -> tuple[Model, list[str]]:
        params, latent = dict(_parameters(sites)), dict(_latents(sites))
        if not params or not latent:
            lacks = "numpyro.param site to estimate" if latent else "unobserved sample site"
            raise ValueError(f"the NumPyro model has no {lacks}; its sites are {list(sites)}")
        for name, support in _latents(self._sites(given, 0.3)):
            if support != latent.get(name):
                raise ValueError(
                    f"the support of the site {name!r} depends on a parameter; rescale that latent"
                )
        values = {name: sites[name]["value"] for name in params | latent}
        floats = [name for name, array in arrays.items() if array.dtype.kind == "f"]
        for passed in (list(arrays), floats, []):

            def log_joint(params: Any, u: Any, data: Any) -> Array:
                numpyro = require("numpyro", "numpyro")
                with numpyro.validation_enabled(False):
                    return numpyro.infer.util.log_density(
                        self.function, (), given | dict(data), params | u
                    )[0]

            try:
                jax.eval_shape(log_joint, values, {}, {name: arrays[name] for name in passed})
            except (
                jax.errors.JAXTypeError,
                jax.errors.JAXIndexError,
                TypeError,
                AssertionError,
            ) as error:
                failure = error
            else:
                return Model(log_joint, params=params, latent=latent), passed
        raise ValueError(
            f"the NumPyro model cannot be traced in its sites {list(values)}: {failure}"
        )


def _constraint(site: Any) -> Any:
    return site["kwargs"].get(
        "constraint", require("numpyro.distributions", "numpyro").constraints.real
    )


def _parameters(sites: dict[str, Any]) -> Iterator[tuple[str, Support]]:
    for name, site in sites.items():
        subsampled = site["type"] == "plate" and site["args"][1] not in (None, site["args"][0])
        nested = site["type"] == "param" and not jax.tree_util.all_leaves([site["value"]])
        if subsampled or nested or site["type"] == "mutable":
            raise ValueError(
                f"the site {name!r} cannot be subsampled, mutable or more than one array"
            )
        if site["type"] == "param":
            yield name, _support(name, _constraint(site), np.shape(site["value"]), False)


def _latents(sites: dict[str, Any]) -> Iterator[tuple[str, Support]]:
    for name, site in sites.items():
        if site["type"] == "sample" and not site["is_observed"]:
            yield name, _support(name, site["fn"].support, np.shape(site["value"]), True)


def _observations(sites: dict[str, Any]) -> int:
    """The most values in an observed site, each of which must be possible."""
    observed = {name: site for name, site in sites.items() if site.get("is_observed")}
    for name, site in observed.items():
        support, masked = site["fn"].support, hasattr(site["fn"], "_mask")
        # Other limits may move with a latent or a parameter, so one run says nothing about them.
        steady = not hasattr(support, "upper_bound") and not np.any(
            getattr(support, "lower_bound", 0)
        )
        if steady and not masked and not np.all(support(site["value"])):
            raise ValueError(f"the site {name!r} is observed at a value outside {support!r}")
    return max((int(np.size(site["value"])) for site in observed.values()), default=0)


def from_numpyro(model: Callable[..., Any]) -> NumPyroModel:
    """A model for `fit`, whose `data` is the dict of this function's keyword arguments.

    Its `param` sites are the parameters, with their constraints and first values, and its
    unobserved `sample` sites are the latents. It needs the `numpyro` extra.
    """
    return NumPyroModel(model)
