"""A Gaussian picture of the posterior, and how it moves with the parameters.

Samplers propose from it and whiten by it, and `following` moves draws along it. Nothing here has
to be accurate: an error costs efficiency and never correctness.
"""

import jax
import jax.numpy as jnp

from mcem_jax.arrays import Array, diagonal, take
from mcem_jax.kernels import linalg
from mcem_jax.kernels.mode import Posterior
from mcem_jax.kernels.views import pack, unpack
from mcem_jax.model.data.layout import round_up
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.model.structure.locality import is_local
from mcem_jax.node import Node, static

_LARGEST_STRETCH = 2**24  # numbers in B; it saves nine draws in ten, but is copied several times


class Geometry(Node):
    """The mode m, a root F of the covariance, and the rates A and B, in blocks.

    `view` says what a block is: one level's latents ("levels"), all latents ("dense"), or one
    latent ("diagonal"). Each field is a tuple with an array for each term of that view.
    """

    view: str = static()
    theta: Array
    mode: Latents  # (dim, levels)
    root: Latents  # (dim, dim, levels)
    shift: Latents  # (parameters, dim, levels)
    stretch: Latents  # (parameters, dim, dim, levels); none at all where that is too large
    mode_hessian: Array | None  # (parameters, parameters, dim, levels): ∂²m/∂θ², for one term
    precision_hessian: Array | None  # (parameters, parameters, dim, dim): H⁻¹ ∂²H/∂θ², if dense
    height: Array  # the Laplace log-likelihood, up to a constant

    @classmethod
    def initial(
        cls, problem: Problem, theta: Array, view: str, second_order: bool = False
    ) -> "Geometry":
        mode = tuple(u[..., 0] for u in pack(view, problem.first_latents(theta)))
        root = tuple(jnp.broadcast_to(jnp.eye(len(m))[..., None], (len(m), *m.shape)) for m in mode)
        shift, stretch = jax.tree.map(lambda a: jnp.zeros((len(theta), *a.shape)), (mode, root))
        optional = view == "levels" and not second_order
        entries = len(theta) * len(mode[0]) ** 2 * round_up(problem.units, 0)
        if optional and entries > _LARGEST_STRETCH and is_local(problem):
            stretch = ()
        mode_hessian = precision_hessian = None
        pairs, dim = (len(theta), len(theta)), problem.dimension
        if view == "dense" or second_order:
            mode_hessian = jnp.zeros((*pairs, *mode[0].shape))
            if view == "dense" and mode_hessian.size * max(dim, problem.work) <= 2**23:
                precision_hessian = jnp.zeros((*pairs, dim, dim))
        return cls(
            view, theta, mode, root, shift, stretch, mode_hessian, precision_hessian, jnp.zeros(())
        )

    def place(self, problem: Problem, white: Latents) -> Latents:
        """The latents m + F w of whitened draws w, in the problem's own layout."""
        kind = problem.dtype
        pieces = zip(self.mode, self.root, white, strict=True)
        u = [m.astype(kind)[..., None] + linalg.apply(f.astype(kind), w) for m, f, w in pieces]
        return unpack(self.view, problem, tuple(u))

    def log_volume(self) -> Latents:
        """(levels,) for each term: log |F|."""
        return tuple(jnp.log(diagonal(root)).sum(0) for root in self.root)

    def carried(self) -> Array:
        """(parameters,): about how much missing information the latents' shift takes away."""
        pairs = zip(self.shift, self.root, strict=True)
        return jnp.asarray(sum((a**2 / (f**2).sum(1)).sum((1, 2)) for a, f in pairs))

    def moved_to(self, problem: Problem, theta: Array, rates: bool) -> "Geometry":
        """The geometry at a new θ, searched from this one; A and B stay 0 unless `rates`."""
        posterior = Posterior(problem.astype("float64"), self.view)
        lead = []
        for rate, factor in zip(self.shift, self.root, strict=True):
            reach = 2 * jnp.sqrt((factor**2).sum(1))
            lead.append(jnp.clip(jnp.tensordot(theta - self.theta, rate, 1), -reach, reach))
        mode, root, value = posterior.climb(theta, self.mode, tuple(lead), self.root)
        new = self.replace(theta=theta, mode=mode, root=root)
        new = new.replace(height=value.sum() + sum(v.sum() for v in new.log_volume()))
        if not rates:
            return new
        shift, stretch = posterior.rates(theta, mode, root, bool(self.stretch))
        new = new.replace(shift=shift, stretch=stretch)
        if self.mode_hessian is None:
            return new
        mode_hessian, precision_hessian = posterior.second_rates(
            theta, mode[0], root[0], shift[0], self.precision_hessian is not None
        )
        return new.replace(mode_hessian=mode_hessian, precision_hessian=precision_hessian)


class ByValue(Node):
    """A geometry for each value of the units' integers, which take a block's draws in turn."""

    geometries: Geometry  # each array has the values on a first axis
    view = "by value"

    @property
    def mode(self) -> Latents:
        return take(self.geometries.mode, 0)

    def place(self, problem: Problem, white: Latents) -> Latents:
        """By the first value's geometry."""
        moving = white[0] * problem.terms[0].space.continuous[:, None, None]
        return take(self.geometries, 0).place(problem, (moving,))

    def carried(self) -> Array:
        return jax.vmap(Geometry.carried)(self.geometries).mean(0)
