"""Running a NumPyro function, and reading its sites' masks, supports and log-densities."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from mcem_jax.arrays import Array
from mcem_jax.extras import require
from mcem_jax.model import densities
from mcem_jax.model.kinds.numpyro_supports import distributions, elementary
from mcem_jax.model.supports import Integer, Interval, Support

if TYPE_CHECKING:
    from numpyro.distributions import Distribution
    from numpyro.distributions.constraints import Constraint

Site = dict[str, Any]  # NumPyro's own record of one
Sites = dict[str, Site]

# NumPyro's stack of handlers and its switch for validation belong to the whole process.
_one_at_a_time = threading.RLock()


@contextmanager
def alone() -> Iterator[None]:
    """For any use of a model's function or of its distributions."""
    with _one_at_a_time, require("numpyro", "numpyro").validation_enabled(False):
        yield


def run(function: Callable[..., object], data: Mapping, values: Mapping | None = None) -> Sites:
    """With these `values` at their sites. With none, parameters have their first values, and
    latents any that are possible."""
    handlers = require("numpyro.handlers", "numpyro")

    def possible(site: Site) -> Array | None:
        if not is_latent(site):
            return None
        support = site["fn"].support
        shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
        try:
            return support.feasible_like(jnp.zeros(shape, int if support.is_discrete else float))
        except NotImplementedError:
            raise ValueError(f"the site {site['name']!r} has no known support") from None

    if values is None:
        model = handlers.substitute(handlers.seed(function, 0), substitute_fn=possible)
    else:
        model = handlers.substitute(function, data=dict(values))
    return dict(handlers.trace(model).get_trace(**data))


def is_latent(site: Site) -> bool:
    return bool(site["type"] == "sample" and not site["is_observed"])


def observed(sites: Sites) -> Sites:
    return {name: site for name, site in sites.items() if site.get("is_observed")}


def constraint_of(site: Site) -> "Constraint":
    if site["type"] == "param":
        return site["kwargs"].get("constraint", distributions().constraints.real)
    return site["fn"].support


def unwrapped(site: Site) -> tuple["Distribution", Array | bool]:
    """A site's own distribution, and which elements of its value no mask leaves out."""
    known, distribution = distributions(), site["fn"]
    kept: Array | bool = True
    wrappers = known.MaskedDistribution, known.ExpandedDistribution, known.Independent
    while isinstance(distribution, wrappers):
        if isinstance(distribution, known.MaskedDistribution):
            mask = jnp.asarray(distribution._mask, bool)
            kept = kept & mask.reshape(mask.shape + (1,) * distribution.event_dim)
        distribution = distribution.base_dist
    return distribution, kept


def untransformed(distribution: "Distribution", value: Array) -> tuple["Constraint", Array]:
    """A support and the value that must lie in it. That of a transformed distribution is stated
    by its last transform alone, and may be wider than it really is."""
    while type(distribution) is distributions().TransformedDistribution:
        for transform in reversed(distribution.transforms):
            value = transform.inv(value)
        distribution = distribution.base_dist
    return elementary(distribution.support), value


def is_possible(site: Site) -> Array:
    """For each event of a site's value: whether it is in the support, or left out by a mask."""
    distribution, kept = unwrapped(site)
    support, value = untransformed(distribution, site["value"])
    if distributions().constraints.is_dependent(support):
        return jnp.array(True)
    kept = jnp.broadcast_arrays(kept, site["value"])[0].astype(bool)
    return support(jnp.asarray(value)) | ~kept.any(tuple(range(-support.event_dim, 0)))


def log_density(site: Site) -> Array:
    """For each event, as `numpyro.infer.util.log_density` has it."""
    value = site["fn"].log_prob(site["value"])
    return value if site["scale"] is None else site["scale"] * value


def filler_density(site: Site, support: Support) -> Array:
    """A proper density for the elements of a latent that a mask leaves out and nothing reads.
    With none, each would multiply the likelihood by the size of its support."""
    (distribution, kept), value = unwrapped(site), site["value"]
    density: Array
    if isinstance(support, Integer):
        density = jnp.full(value.shape, -math.log(support.high - support.low + 1))
    elif isinstance(support, Interval) and math.isfinite(support.high - support.low):
        density = jnp.full(value.shape, -math.log(support.high - support.low))
    elif isinstance(support, Interval):
        density = support.low - value if math.isfinite(support.low) else value - support.high
    elif type(support) is Support:
        density = densities.normal(value, 0.0, 1.0)
    else:
        density = distribution.log_prob(value)
        kept = jnp.broadcast_to(kept, value.shape).any(tuple(range(-distribution.event_dim, 0)))
    return jnp.where(kept, 0.0, density)


class Sources(NamedTuple):
    """The parameters and latents on which two things about a site depend."""

    limits: list[str]  # those of its support
    possibility: list[str]  # whether its value is in that


def sources(function: Callable[..., object], data: Mapping, values: dict) -> dict[str, Sources]:
    """By the function's operations, since a limit may happen not to move at any one value."""

    def traced(values: dict) -> dict[str, tuple[list, list]]:
        found = {}
        for name, site in run(function, data, values).items():
            if site.get("is_observed"):
                support = untransformed(unwrapped(site)[0], site["value"])[0]
                stated = jax.tree.leaves((constraint_of(site), support))
                found[name] = stated, [is_possible(site)]
            elif name in values:
                found[name] = jax.tree.leaves(constraint_of(site)), []
        return found

    closed, shapes = jax.make_jaxpr(traced, return_shape=True)(values)
    owners = [(path[0].key, path[1].idx) for path, _ in jax.tree.leaves_with_path(shapes)]

    def behind(*output: object) -> list[str]:
        if output not in owners:
            return []
        _, used = dce_jaxpr(closed.jaxpr, [owner == output for owner in owners])
        return np.array(sorted(values))[used].tolist()

    return {name: Sources(behind(name, 0), behind(name, 1)) for name in shapes}
