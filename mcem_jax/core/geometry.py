"""A Gaussian picture of the posterior, and how it moves with the parameters.

Samplers propose from it and whiten by it. It also lets the latents follow the parameters:
for a change δ in θ, a draw z becomes u = m + Aδ + exp(Bδ)(z - m). Nothing here has to be
accurate: an error costs efficiency and never correctness.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.core import linalg
from mcem_jax.core.lanes import choose
from mcem_jax.model.problem import Latents, Problem
from mcem_jax.node import Node, static

_PROBES = 16  # Hessian products for a diagonal, which is then exact for a band this wide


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
    stretch: Latents  # (parameters, dim, dim, levels)
    bend: Array | None  # (parameters, parameters, dim, 1): ∂²m/∂θ², in the dense view only
    height: Array  # the Laplace log-likelihood, up to a constant

    @classmethod
    def initial(cls, problem: Problem, theta: Array, view: str) -> "Geometry":
        mode = tuple(u[..., 0] for u in pack(view, problem.first_latents(theta)))
        root = tuple(jnp.broadcast_to(jnp.eye(len(m))[..., None], (len(m), *m.shape)) for m in mode)
        shift, stretch = jax.tree.map(lambda a: jnp.zeros((len(theta), *a.shape)), (mode, root))
        bend = jnp.zeros((len(theta), *shift[0].shape)) if view == "dense" else None
        return cls(view, theta, mode, root, shift, stretch, bend, jnp.zeros(()))

    def place(self, problem: Problem, white: Latents) -> Latents:
        """The latents m + F w of whitened draws w, in the problem's own layout."""
        kind = problem.dtype
        pieces = zip(self.mode, self.root, white, strict=True)
        u = [m.astype(kind)[..., None] + linalg.apply(f.astype(kind), w) for m, f, w in pieces]
        return unpack(self.view, problem, tuple(u))

    def log_volume(self) -> Latents:
        """(levels,) for each term: log |F|."""
        return tuple(jnp.log(linalg.diagonal(root)).sum(0) for root in self.root)

    def follow(self, problem: Problem, z: Latents, delta: Array) -> tuple[Latents, Array]:
        """The draws z after θ moves by `delta`, and each unit's log-Jacobian, to second order."""
        kind = problem.dtype
        delta, moved, traces = delta.astype(kind), [], []
        for draws, mode, shift, stretch in zip(
            pack(self.view, z), self.mode, self.shift, self.stretch, strict=True
        ):
            rate = (stretch.astype(kind) * delta[:, None, None, None]).sum(0)
            center = (shift.astype(kind) * delta[:, None, None]).sum(0)
            if self.bend is not None:
                center += 0.5 * jnp.einsum("p,q,pqdl->dl", delta, delta, self.bend.astype(kind))
            once = linalg.apply(rate, draws - mode.astype(kind)[..., None])
            moved.append(draws + center[..., None] + once + 0.5 * linalg.apply(rate, once))
            traces.append(linalg.diagonal(rate).sum(0))
        log_jacobian = traces[0] if problem.units > 1 else sum(t.sum(keepdims=True) for t in traces)
        return unpack(self.view, problem, tuple(moved)), jnp.asarray(log_jacobian)

    def moved_to(self, problem: Problem, theta: Array, rates: bool) -> "Geometry":
        """The geometry at a new θ, searched from this one; A and B stay 0 unless `rates`."""
        surface = _Surface(problem.astype("float64"), self.view)
        lead = []
        for shift, root in zip(self.shift, self.root, strict=True):
            reach = 2 * jnp.sqrt((root**2).sum(1))
            lead.append(jnp.clip((shift * (theta - self.theta)[:, None, None]).sum(0), -reach, reach))
        mode, root, value = surface.climb(theta, self.mode, tuple(lead), self.root)
        new = self.replace(theta=theta, mode=mode, root=root)
        new = new.replace(height=value.sum() + sum(v.sum() for v in new.log_volume()))
        if not rates:
            return new
        shift, stretch = surface.rates(theta, mode, root)
        bend = None if self.bend is None else surface.bend(theta, mode, root, shift)
        return new.replace(shift=shift, stretch=stretch, bend=bend)


def pack(view: str, u: Latents) -> Latents:
    """Latents in the problem's layout, rearranged into the view's blocks."""
    if view == "levels":
        return u
    flat = jnp.concatenate([term.reshape(-1, term.shape[-1]) for term in u])
    return (flat[:, None] if view == "dense" else flat[None],)


def unpack(view: str, problem: Problem, blocks: Latents) -> Latents:
    """The inverse of `pack`."""
    if view == "levels":
        return blocks
    shapes = [(term.space.size, term.levels) for term in problem.terms]
    flat = blocks[0].reshape(problem.dimension, -1)
    pieces = jnp.split(flat, np.cumsum([dim * levels for dim, levels in shapes])[:-1])
    return tuple(piece.reshape(*shape, -1) for piece, shape in zip(pieces, shapes, strict=True))


def continuous(view: str, problem: Problem) -> tuple[np.ndarray, ...]:
    """Which latents are continuous, for each term of the view, broadcastable to (dim, levels)."""
    masks = [term.space.continuous for term in problem.terms]
    if view == "levels":
        return tuple(mask[:, None] for mask in masks)
    flat = np.concatenate([m.repeat(t.levels) for m, t in zip(masks, problem.terms, strict=True)])
    return (flat[:, None] if view == "dense" else flat[None],)


class _Search(NamedTuple):
    mode: Latents
    root: Latents
    value: Array  # (units,)
    direction: Latents
    length: Array  # (units,): the share of `direction` to try next
    gain: Array  # (units,): twice the rise that a full step promises
    steps: Array


class _Surface:
    """The log-posterior of one draw of the latents, with any integers held still."""

    def __init__(self, problem: Problem, view: str) -> None:
        self.problem, self.view = problem, view
        self.movable = continuous(view, problem) if problem.has_integers else None
        self.exact_blocks = view == "dense" or (
            len(problem.terms) == 1 and (view == "levels" or getattr(problem, "separable", False))
        )

    def _masked(self, vector: Latents) -> Latents:
        if self.movable is None:
            return vector
        return tuple(jnp.where(m, v, 0) for m, v in zip(self.movable, vector, strict=True))

    def slope(self, theta: Array, point: Latents) -> tuple[Latents, Array]:
        """The gradient in the latents, and each unit's value."""

        def total(point: Latents) -> tuple[Array, Array]:
            u = unpack(self.view, self.problem, tuple(term[..., None] for term in point))
            values = self.problem.log_density(theta, u)[:, 0]
            return values.sum(), values

        gradient, values = jax.grad(total, has_aux=True)(point)
        return self._masked(gradient), values

    def expand(self, theta: Array, point: Latents) -> tuple[Latents, Array, Callable[..., Any]]:
        """`slope`, and the product with the negative Hessian."""
        gradient, linear, values = jax.linearize(
            lambda point: self.slope(theta, point), point, has_aux=True
        )
        return gradient, values, lambda v: jax.tree.map(jnp.negative, linear(self._masked(v)))

    def blocks(self, product: Callable[..., Any], point: Latents) -> Latents:
        """The diagonal blocks of the negative Hessian.

        Levels of one term do not interact, so one product gives a column of all their blocks.
        """
        if self.view == "diagonal" and not self.exact_blocks:
            probes = 1.0 * (jnp.arange(point[0].size) % _PROBES == jnp.arange(_PROBES)[:, None, None])
            return ((jax.vmap(product)((probes,))[0] * probes).sum(0)[None],)
        ends = np.cumsum([len(term) for term in point])
        parts = [slice(end - len(term), end) for end, term in zip(ends, point, strict=True)]
        unit = jnp.eye(ends[-1])
        probes = tuple(
            jnp.broadcast_to(unit[:, part, None], (ends[-1], *term.shape))
            for part, term in zip(parts, point, strict=True)
        )
        columns = jax.vmap(product)(probes)
        blocks = tuple(column[part] for column, part in zip(columns, parts, strict=True))
        if self.movable is None:
            return blocks
        return tuple(
            block + jnp.eye(len(block))[..., None] * ~movable
            for block, movable in zip(blocks, self.movable, strict=True)
        )

    def solve(self, product: Callable[..., Any], root: Latents, vector: Latents) -> Latents:
        """The negative Hessian's inverse times `vector`."""

        def by_blocks(vector: Latents) -> Latents:
            pairs = zip(root, vector, strict=True)
            return tuple(linalg.apply(f, linalg.apply(f.swapaxes(0, 1), v)) for f, v in pairs)

        return by_blocks(vector) if self.exact_blocks else _conjugate(product, by_blocks, vector)

    def climb(
        self, theta: Array, start: Latents, lead: Latents, root: Latents
    ) -> tuple[Latents, Latents, Array]:
        """Newton's method from `start + lead`, each unit with its own line search."""
        by_level = self.problem.units > 1
        tolerance = 1e-3 if by_level else 1e-4 * self.problem.dimension

        def step(search: _Search) -> _Search:
            pairs = zip(search.mode, search.direction, strict=True)
            point = tuple(mode + search.length * direction for mode, direction in pairs)
            gradient, value, product = self.expand(theta, point)
            root = tuple(map(linalg.inverse_root, self.blocks(product, point)))
            direction = self.solve(product, root, gradient)
            gains = [(g * d).sum(0) for g, d in zip(gradient, direction, strict=True)]
            gain = gains[0] if by_level else sum(g.sum(keepdims=True) for g in gains)
            finite = jnp.isfinite(value + gain)
            better = finite & (value >= search.value - 1e-12 * jnp.abs(value))
            shorter = search.length * jnp.where(finite & (value > search.value - 1e3), 0.4, 0.05)
            found = choose(better, (point, root, value, direction), search[:4])
            length, gain = jnp.where(better, 1.0, shorter), jnp.where(better, gain, search.gain)
            return _Search(*found, length, gain, search.steps + 1)

        def unfinished(search: _Search) -> Array:
            hopeful = (search.length * search.gain > tolerance) & (search.length > 1e-12)
            return (search.steps < 40) & hopeful.any()

        ones = jnp.ones(self.problem.units)
        first = _Search(start, root, -jnp.inf * ones, lead, ones, jnp.inf * ones, jnp.array(0))
        last = jax.lax.while_loop(unfinished, step, first)
        close = (last.gain <= tolerance) & (last.length == 1)
        pairs = zip(last.mode, last.direction, strict=True)
        mode = tuple(mode + jnp.where(close, direction, 0) for mode, direction in pairs)
        return mode, last.root, last.value

    def rates(self, theta: Array, mode: Latents, root: Latents) -> tuple[Latents, Latents]:
        """A = ∂m/∂θ, and B = -½ H⁻¹ ∂H/∂θ, which turns one covariance into the next."""
        product = self.expand(theta, mode)[2]

        def precision(theta: Array, point: Latents) -> Latents:
            return self.blocks(self.expand(theta, point)[2], point)

        def along(unit: Array) -> tuple[Latents, Latents]:
            pull = jax.jvp(lambda theta: self.slope(theta, mode)[0], (theta,), (unit,))[1]
            shift = self.solve(product, root, pull)
            change = jax.jvp(precision, (theta, mode), (unit, shift))[1]
            return shift, tuple(
                -0.5 * linalg.multiply(f, linalg.multiply(f.swapaxes(0, 1), c))
                for f, c in zip(root, change, strict=True)
            )

        width = sum(len(term) for term in mode)
        found = over_parameters(along, len(theta), self.problem.work * width)
        return jax.tree.map(lambda rate: jnp.where(jnp.isfinite(rate), rate, 0), found)

    def bend(self, theta: Array, mode: Latents, root: Latents, shift: Latents) -> Array:
        """∂²m/∂θ². Leaving it out adds noise to the information, which matters in a small problem:
        lattices cancel that noise by symmetry, and in a large problem it averages away."""

        def slope(delta: Array) -> Array:
            return self.slope(theta + delta, (mode[0] + jnp.tensordot(delta, shift[0], 1),))[0][0]

        pull = jax.jacfwd(jax.jacfwd(slope))(jnp.zeros_like(theta))
        bend = linalg.apply(root[0], linalg.apply(root[0].swapaxes(0, 1), pull))
        return jnp.where(jnp.isfinite(bend), bend, 0).transpose(2, 3, 0, 1)


def over_parameters(function: Callable[[Array], Any], count: int, work: int) -> Any:
    """Stack `function` of each unit vector: at once, or in turn where that would be too large."""
    units = jnp.eye(count)
    return jax.vmap(function)(units) if count * work <= 2**22 else jax.lax.map(function, units)


def _conjugate(
    product: Callable[..., Any], precondition: Callable[..., Any], vector: Latents
) -> Latents:
    """Conjugate gradients that stop at negative curvature, which JAX's own solver does not."""

    def dot(left: Latents, right: Latents) -> Array:
        return jnp.asarray(sum((a * b).sum() for a, b in zip(left, right, strict=True)))

    def plus(left: Latents, factor: Array, right: Latents) -> Latents:
        return tuple(a + factor * b for a, b in zip(left, right, strict=True))

    def step(state: Any) -> Any:
        solution, residual, direction, size, count = state
        image = product(direction)
        curvature = dot(direction, image)
        length = jnp.where(curvature > 0, size / curvature, 1.0 * (count == 0))
        residual = plus(residual, -length, image)
        scaled = precondition(residual)
        left = jnp.where(curvature > 0, dot(residual, scaled), 0)
        solution = plus(solution, length, direction)
        return solution, residual, plus(scaled, left / size, direction), left, count + 1

    direction = precondition(vector)
    size = dot(vector, direction)
    first = (jax.tree.map(jnp.zeros_like, vector), vector, direction, size, 0)
    return jax.lax.while_loop(lambda s: (s[3] > 1e-5 * size) & (s[4] < 60), step, first)[0]
