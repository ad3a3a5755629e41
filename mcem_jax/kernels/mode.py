"""Finding the posterior mode, its curvature, and their derivatives in the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, add, choose, diagonal
from mcem_jax.compiling.vectorising import repeat
from mcem_jax.fusion import stored
from mcem_jax.kernels import linalg, local
from mcem_jax.kernels.views import continuous, spread, unpack
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.model.structure.locality import is_local

_PROBES = 16  # Hessian products for a diagonal, which is then exact for a band this wide

LinearMap: TypeAlias = Callable[[Latents], Latents]


class _Search(NamedTuple):
    mode: Latents
    root: Latents
    value: Array  # (units,)
    direction: Latents
    length: Array  # (units,): the share of `direction` to try next
    gain: Array  # (units,): twice the rise that a full step promises
    steps: Array


class Posterior:
    """The log-posterior of one draw of the latents, with any integers held still."""

    def __init__(self, problem: Problem, view: str) -> None:
        self.problem, self.view = problem, view
        self.movable = continuous(view, problem) if problem.has_integers else None
        self.bounded = spread(view, problem, [t.space.is_bounded for t in problem.terms])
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

    def expand(self, theta: Array, point: Latents) -> tuple[Latents, Array, LinearMap]:
        """`slope`, and the product with the negative Hessian."""
        gradient, linear, values = jax.linearize(
            lambda point: self.slope(theta, point), point, has_aux=True
        )
        return gradient, values, lambda v: jax.tree.map(jnp.negative, linear(self._masked(v)))

    def blocks(self, product: LinearMap, point: Latents) -> Latents:
        """The diagonal blocks of the negative Hessian.

        Levels of one term do not interact, so one product gives a column of all their blocks.
        """
        if self.view == "diagonal" and not self.exact_blocks:
            combs = 1.0 * (
                jnp.arange(point[0].size) % _PROBES == jnp.arange(_PROBES)[:, None, None]
            )
            return ((jax.vmap(product)((combs,))[0] * combs).sum(0)[None],)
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

    def precision(self, theta: Array, point: Latents) -> Latents:
        return self.blocks(self.expand(theta, point)[2], point)

    def steadied(
        self, gradient: Latents, blocks: Latents, product: LinearMap
    ) -> tuple[Latents, LinearMap]:
        """The curvature, raised where a bounded latent would otherwise step by more than 2.

        On a log or logit scale the density is often flat or convex far from its mode, and one wild
        coordinate would shrink the step of all the others.
        """
        if not any(mask.any() for mask in self.bounded):
            return blocks, product
        floors = tuple(
            mask * jnp.maximum(jnp.abs(slope) / 2 - diagonal(block), 0)
            for mask, slope, block in zip(self.bounded, gradient, blocks, strict=True)
        )
        raised = jax.tree.map(lambda b, f: b + jnp.eye(len(b))[..., None] * f, blocks, floors)
        return raised, lambda v: add(product(v), jax.tree.map(jnp.multiply, floors, v))

    def solve(self, product: LinearMap, root: Latents, vector: Latents) -> Latents:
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
            gradient, value = stored((gradient, value))
            blocks, product = self.steadied(gradient, self.blocks(product, point), product)
            root = tuple(map(linalg.inverse_root, blocks))
            direction = self.solve(product, root, gradient)
            gain = (
                (gradient[0] * direction[0]).sum(0) if by_level else _dot(gradient, direction)[None]
            )
            finite = jnp.isfinite(value + gain)
            better = stored(finite & (value >= search.value - 1e-12 * jnp.abs(value)))
            shorter = search.length * jnp.where(finite & (value > search.value - 1e3), 0.4, 0.05)
            found = choose(better, (point, root, value, direction), search[:4])
            length, gain = jnp.where(better, 1.0, shorter), jnp.where(better, gain, search.gain)
            return _Search(*found, length, gain, search.steps + 1)

        def unfinished(search: _Search) -> Array:
            hopeful = (search.length * search.gain > tolerance) & (search.length > 1e-12)
            return (search.steps < 40) & hopeful.any()

        ones = jnp.ones(self.problem.units)
        first = _Search(start, root, -jnp.inf * ones, lead, ones, jnp.inf * ones, jnp.array(0))
        last = repeat(unfinished, step, first)
        close = (last.gain <= tolerance) & (last.length == 1)
        pairs = zip(last.mode, last.direction, strict=True)
        mode = tuple(mode + jnp.where(close, direction, 0) for mode, direction in pairs)
        return mode, last.root, last.value

    def rates(
        self, theta: Array, mode: Latents, root: Latents, stretches: bool
    ) -> tuple[Latents, Latents]:
        """A = ∂m/∂θ, and B = -½ H⁻¹ ∂H/∂θ, which turns one covariance into the next."""
        problem: Any = self.problem
        if is_local(problem) and self.view == "levels":
            precision = (lambda at: self.precision(theta, (at,))[0]) if stretches else None
            found = local.rates(problem, theta, mode[0], root[0], precision)
        else:
            found = self._rates_by_parameter(theta, mode, root)
        return jax.tree.map(lambda rate: jnp.where(jnp.isfinite(rate), rate, 0), found)

    def _rates_by_parameter(
        self, theta: Array, mode: Latents, root: Latents
    ) -> tuple[Latents, Latents]:
        product = self.expand(theta, mode)[2]

        def along(unit: Array) -> tuple[Latents, Latents]:
            pull = jax.jvp(lambda theta: self.slope(theta, mode)[0], (theta,), (unit,))[1]
            shift = self.solve(product, root, pull)
            change = jax.jvp(self.precision, (theta, mode), (unit, shift))[1]
            return shift, tuple(
                -0.5 * linalg.multiply(f, linalg.multiply(f.swapaxes(0, 1), c))
                for f, c in zip(root, change, strict=True)
            )

        width = sum(len(term) for term in mode)
        return linalg.over_parameters(along, len(theta), self.problem.work * width)

    def second_rates(
        self, theta: Array, mode: Array, root: Array, shift: Array, with_precision: bool
    ) -> tuple[Array, Array | None]:
        """∂²m/∂θ² for one term, and in the dense view H⁻¹ ∂²H/∂θ².

        Leaving them out adds noise to the information. That matters for chains on a small problem,
        and for a sharp posterior. Otherwise a lattice cancels it, or it averages away.
        """
        cov = linalg.multiply(root, root.swapaxes(0, 1))

        def solved(function: Callable[[Array], Array], product: str) -> Array:
            second = jax.jacfwd(jax.jacfwd(function))(jnp.zeros_like(theta))
            result = jnp.einsum(product, cov, second)
            return jnp.where(jnp.isfinite(result), result, 0)

        def slope(delta: Array) -> Array:
            return self.slope(theta + delta, (mode + jnp.tensordot(delta, shift, 1),))[0][0]

        def precision(delta: Array) -> Array:
            curve = jnp.tensordot(delta, shift + jnp.tensordot(delta, mode_hessian, 1) / 2, 1)
            return self.precision(theta + delta, (mode + curve,))[0]

        mode_hessian = solved(slope, "ijl,jlpq->pqil")
        return mode_hessian, solved(precision, "ijl,jklpq->pqik") if with_precision else None


def _dot(left: Latents, right: Latents) -> Array:
    return jnp.asarray(sum(map(jnp.vdot, left, right)))


def _conjugate(product: LinearMap, precondition: LinearMap, vector: Latents) -> Latents:
    """Conjugate gradients that stop at negative curvature, which JAX's own solver does not."""

    def plus(left: Latents, factor: Array, right: Latents) -> Latents:
        return tuple(a + factor * b for a, b in zip(left, right, strict=True))

    def step(state: Any) -> Any:
        solution, residual, direction, size, count = state
        image = stored(product(direction))
        curvature = _dot(direction, image)
        length = jnp.where(curvature > 0, size / curvature, 1.0 * (count == 0))
        residual = stored(plus(residual, -length, image))
        scaled = precondition(residual)
        left = jnp.where(curvature > 0, _dot(residual, scaled), 0)
        solution = plus(solution, length, direction)
        return solution, residual, plus(scaled, left / size, direction), left, count + 1

    direction = precondition(vector)
    size = _dot(vector, direction)
    first = (jax.tree.map(jnp.zeros_like, vector), vector, direction, size, 0)
    return jax.lax.while_loop(lambda s: (s[3] > 1e-5 * size) & (s[4] < 60), step, first)[0]
