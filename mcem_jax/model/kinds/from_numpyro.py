"""A NumPyro function as a `Model`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Columns, Function, Params
from mcem_jax.extras import require
from mcem_jax.model.binding.bound import Bound
from mcem_jax.model.binding.options import Options, once
from mcem_jax.model.data import columns
from mcem_jax.model.kinds import numpyro_sites, numpyro_supports
from mcem_jax.model.kinds.base import BaseModel
from mcem_jax.model.kinds.joint import Model
from mcem_jax.model.kinds.numpyro_sites import Site, Sites, Sources, is_latent, observed, unwrapped
from mcem_jax.model.kinds.numpyro_supports import distributions, elementary
from mcem_jax.model.space import Space
from mcem_jax.model.structure.freezing import shapes_in
from mcem_jax.model.structure.guarding import guarded
from mcem_jax.model.supports import Support
from mcem_jax.tracing import signature

_CANNOT_TRACE = jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError, AssertionError


class _Translation(Model):
    """Its data may hold NaN, since the function may mask that."""

    _takes_only_finite_data = False


class _Reading(NamedTuple):
    """What one data set makes of the function."""

    params: Space
    latent: Space
    fillers: tuple[str, ...]  # the latents whose masked elements nothing reads


class NumPyroModel(BaseModel):
    """Its parameters and latents are settled when it meets its data."""

    _is_guarded = False

    def __init__(self, function: Function) -> None:
        require("numpyro", "numpyro")
        if not callable(function):
            raise ValueError(f"from_numpyro needs a NumPyro model function, not {function!r}")
        self.function = function

    def guarded(self) -> BaseModel:
        return self._with(_is_guarded=True)

    def check_simulator(self) -> None:
        raise ValueError("simulate a NumPyro model with numpyro.infer.Predictive, and fit the list")

    def _join(self, data: Any, options: Options) -> Bound:
        arrays, others = _arguments(data)
        given, key = others | arrays, (signature(arrays), repr(others))
        # Only plain values are known by their text. A function of others is read anew each time.
        known = options.traces if all(map(_is_plain, others.values())) else {}
        with numpyro_sites.alone():
            sites = self._first_run(given)
            sources = once(known, ("sources", key), partial(self._sources, sites, given))
            reading = self._reading(sites, sources, given, arrays)
            translate = partial(self._translated, reading, sources, given, arrays)
            model, passed = once(known, (reading, key), translate)
            if len(passed) < len(arrays):  # it has the first data set's values in it
                model, passed = translate()
            size = max(map(_observations, observed(sites).values()), default=0)
        bound = model._join({name: arrays[name] for name in passed}, options)
        values = {name: site["value"] for name, site in sites.items() if site["type"] == "param"}
        start = np.nan_to_num(model.space.unconstrain(values), posinf=0, neginf=0)
        return replace(bound, start=start, observations=size or bound.observations)

    def _first_run(self, given: dict[str, Any]) -> Sites:
        try:
            sites = numpyro_sites.run(self.function, given)
        except TypeError as error:
            raise ValueError(f"the NumPyro model cannot run on these data: {error}") from error
        for name, site in sites.items():
            subsampled = site["type"] == "plate" and site["args"][1] not in (None, site["args"][0])
            nested = site["type"] == "param" and not jax.tree_util.all_leaves([site["value"]])
            if subsampled or nested or site["type"] == "mutable":
                raise ValueError(
                    f"the site {name!r} cannot be subsampled, mutable or more than one array"
                )
        return sites

    def _sources(self, sites: Sites, given: dict[str, Any]) -> dict[str, Sources]:
        """Refuses a support that moves. Its edge would be a jump that no derivative sees."""
        values = {
            name: site["value"] if is_latent(site) else np.asarray(site["value"], float)
            for name, site in sites.items()
            if site["type"] == "param" or is_latent(site)
        }
        try:
            found = numpyro_sites.sources(self.function, given, values)
        except _CANNOT_TRACE as error:
            raise _untraceable(list(values), error) from error
        for name, (limits, _) in found.items():
            for source in limits:
                is_whole = is_latent(sites[source]) and sites[source]["fn"].support.is_discrete
                if not (is_whole and name in observed(sites)):
                    kind = "latent" if is_latent(sites[source]) else "parameter"
                    raise ValueError(
                        f"the support of the site {name!r} depends on a {kind}, {source!r}; write "
                        "the model in terms of quantities whose limits are fixed"
                    )
        return found

    def _reading(
        self, sites: Sites, sources: dict[str, Sources], given: dict[str, Any], arrays: Columns
    ) -> _Reading:
        supports = dict(_parameters(sites)), dict(_latents(sites))
        if not all(supports):
            lacks = "numpyro.param site to estimate" if supports[1] else "unobserved sample site"
            raise ValueError(f"the NumPyro model has no {lacks}; its sites are {list(sites)}")
        params, latent = Space.of(supports[0], "params"), Space.of(supports[1], "latent")
        for name, site in observed(sites).items():
            if not sources[name].possibility and not np.all(numpyro_sites.is_possible(site)):
                raise _impossible(name, site)
        masked = [name for name in supports[1] if unwrapped(sites[name])[1] is not True]
        missing = [name for name, array in arrays.items() if np.isnan(array).any()]
        if not (masked or missing):
            return _Reading(params, latent, ())

        values = _arbitrary(params, 0) | _arbitrary(latent, 0)
        densities = self._densities(given, values)
        for name in (name for name in densities if missing and np.isnan(densities[name]).any()):
            raise ValueError(
                f"the site {name!r} reads a missing value of {missing}; remove it, or leave it out "
                "with numpyro.handlers.mask"
            )
        fillers = []
        for name in masked:
            # A masked latent that other sites read has a flat density, as for an imputed value.
            moved = jnp.where(unwrapped(sites[name])[1], values[name], _arbitrary(latent, 1)[name])
            after = self._densities(given, values | {name: moved})
            if all(np.array_equal(after[n], densities[n], equal_nan=True) for n in densities):
                fillers.append(name)
        return _Reading(params, latent, tuple(fillers))

    def _densities(self, given: dict[str, Any], values: Params) -> Params:
        sites = numpyro_sites.run(self.function, given, values)
        return {n: numpyro_sites.log_density(s) for n, s in sites.items() if s["type"] == "sample"}

    def _translated(
        self, reading: _Reading, sources: dict[str, Sources], given: dict[str, Any], arrays: Columns
    ) -> tuple[Model, list[str]]:
        """The model, and the arrays that it takes as data: as many as the function allows, since
        one that reads an array's values in NumPy must have it as a constant."""
        supports = {entry.name: entry.support for entry in reading.latent.entries}

        def log_joint(params: Params, u: Params, data: Columns) -> Array:
            # A `Model` holds truth values as whole numbers.
            data = {n: a.astype(bool) if arrays[n].dtype == bool else a for n, a in data.items()}
            with numpyro_sites.alone():
                sites = numpyro_sites.run(self.function, given | data, params | u)
                terms = [
                    numpyro_sites.log_density(site)
                    for site in sites.values()
                    if site["type"] == "sample"
                ]
                for name in reading.fillers:
                    terms.append(numpyro_sites.filler_density(sites[name], supports[name]))
                for name, site in observed(sites).items():
                    if sources[name].possibility and not _takes_any_number(site):
                        terms.append(jnp.where(numpyro_sites.is_possible(site), 0.0, -jnp.inf))
            return sum((jnp.sum(term) for term in terms), jnp.asarray(0.0))

        shapes = [shapes_in(space, "float64") for space in (reading.params, reading.latent)]
        floats = [name for name, array in arrays.items() if array.dtype.kind == "f"]
        numbers = [name for name, array in arrays.items() if array.dtype != bool]
        for passed in (list(arrays), numbers, floats, []):
            try:
                jax.eval_shape(log_joint, *shapes, {name: arrays[name] for name in passed})
            except _CANNOT_TRACE as error:
                failure = error
            else:
                density = guarded(log_joint) if self._is_guarded else log_joint
                return _Translation(density, params=reading.params, latent=supports), passed
        raise _untraceable([*reading.params.shapes, *supports], failure)


def _arguments(data: Any) -> tuple[Columns, dict[str, Any]]:
    """The arrays of numbers or truth values, with NaN for what is missing; and the rest."""
    if hasattr(data, "columns"):
        data = {name: columns.read(data, name) for name in columns.names_of(data)}
    if not isinstance(data, Mapping):
        raise ValueError("the data of a NumPyro model are a dict of its keyword arguments")
    arrays = {}
    for name, value in data.items():
        array = np.asarray(value)
        if isinstance(value, np.ma.MaskedArray) and value.mask.any() and array.dtype.kind in "iuf":
            array = np.ma.filled(value.astype(float), np.nan)
        if array.ndim and array.dtype.kind == "O":
            cells = array.ravel()
            if all(isinstance(cell, Real) for cell in cells[~columns.is_missing(cells)]):
                array = columns.numbers(cells, name, finite=False).reshape(array.shape)
        if array.ndim and array.dtype.kind in "biuf":
            arrays[name] = array if array.dtype == bool else columns.numbers(array, name, False)
    return arrays, {name: value for name, value in data.items() if name not in arrays}


def _is_plain(value: object) -> bool:
    return value is None or np.isscalar(value)


def _untraceable(names: list[str], error: Exception) -> ValueError:
    return ValueError(f"the NumPyro model cannot be traced in its sites {names}: {error}")


def _impossible(name: str, site: Site) -> ValueError:
    if np.isnan(np.where(unwrapped(site)[1], site["value"], 0)).any():
        return ValueError(
            f"the site {name!r} is observed at NaN; leave that value out with obs_mask or with "
            "numpyro.handlers.mask"
        )
    return ValueError(f"the site {name!r} is observed at a value outside {site['fn'].support!r}")


def _takes_any_number(site: Site) -> bool:
    support = numpyro_sites.untransformed(unwrapped(site)[0], site["value"])[0]
    return support is distributions().constraints.real


def _arbitrary(space: Space, choice: int) -> Params:
    """One of two sets of values that have nothing in common, and no 0 that could hide an effect."""
    free = np.random.default_rng(choice).uniform(0.1, 0.9, space.size)
    free[space.integers[0]] = space.integers[2 - choice]
    return space.named(jnp.asarray(free))


def _parameters(sites: Sites) -> Iterator[tuple[str, Support]]:
    for name, site in sites.items():
        if site["type"] == "param":
            constraint = numpyro_sites.constraint_of(site)
            yield name, numpyro_supports.of_parameter(name, constraint, np.shape(site["value"]))


def _latents(sites: Sites) -> Iterator[tuple[str, Support]]:
    known = distributions()
    for name, site in sites.items():
        if not is_latent(site):
            continue
        distribution = unwrapped(site)[0]
        if isinstance(distribution, known.Delta):
            raise ValueError(f"the site {name!r} has no density; make it numpyro.deterministic")
        if type(distribution) is known.TransformedDistribution:
            base = elementary(distribution.base_dist.support)
            if base != elementary(distribution.transforms[0].domain):
                raise ValueError(
                    f"the site {name!r} transforms a distribution on {base!r}, so its stated "
                    "support is too wide; give the first transform that domain"
                )
        yield name, numpyro_supports.of_latent(name, site["fn"].support, np.shape(site["value"]))


def _observations(site: Site) -> int:
    return int(np.count_nonzero(np.broadcast_arrays(unwrapped(site)[1], site["value"])[0]))


def from_numpyro(model: Function) -> NumPyroModel:
    """A model for `fit`, whose `data` is the dict of this function's keyword arguments.

    Its `param` sites are the parameters, with their constraints and first values, and its
    unobserved `sample` sites are the latents. It needs the `numpyro` extra.

    Example:
        >>> import numpyro
        >>> from numpyro.distributions import Normal
        >>> def model(y):
        ...     mu = numpyro.param("mu", 0.0)
        ...     with numpyro.plate("rows", len(y)):
        ...         numpyro.sample("y", Normal(numpyro.sample("u", Normal(mu))), obs=y)
        >>> fit = mc.fit(mc.from_numpyro(model), {"y": np.array([1.0, 4.0])})
        >>> print(fit.params["mu"].round(2))
        2.5
    """
    return NumPyroModel(model)
