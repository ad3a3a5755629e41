"""`following.derivatives` for one grouping whose rows see θ and u through a linear predictor.

With η = xβ + zΛu, only the first two derivatives of a row's density in η need the draws. A draw
moves η at the rate ∂η/∂θ = Σⱼ fⱼ Eⱼ, where f = (1, u - m) and E belongs to the row, so the Hessian
is a matrix product of sums over draws, and the work for each draw hardly grows with the parameters.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from mcem_jax import arrays
from mcem_jax.arrays import Array
from mcem_jax.fusion import stored
from mcem_jax.kernels import linalg
from mcem_jax.kernels.following import AnyGeometry
from mcem_jax.kernels.geometry import Geometry
from mcem_jax.kernels.motion import Motion
from mcem_jax.model.problems.grouped import GroupedProblem, LinearDensity
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.model.structure.locality import is_local


def is_preferred(problem: Problem) -> bool:
    """With many coefficients `local` is twice as fast, and this is kept for a sharp posterior."""
    return problem.is_linear and (problem.dtype == "float64" or not is_local(problem))


def applies(problem: Problem, geometry: AnyGeometry | None) -> bool:
    return is_preferred(problem) and geometry is not None and geometry.view == "levels"


class _Rows:
    """A problem's rows, (width, tiles), at one θ. Its coordinates are β, then Λ's, then `own`."""

    problem: GroupedProblem
    density: LinearDensity
    theta: Array
    own: Array
    x: Array
    z: Array
    fixed: Array

    def __init__(self, problem: GroupedProblem, theta: Array) -> None:
        assert isinstance(problem.log_lik, LinearDensity)
        self.problem, self.density, self.theta = problem, problem.log_lik, theta
        self.x, self.z = self.density.columns(problem.rows)
        self.own = theta[len(theta) - self.density.own_size(problem.space) :]
        self.fixed = self.density.fixed_part(problem.params(theta), problem.rows)

    def root(self, theta: Array) -> Array:
        return self.density.root(self.problem.space.named(theta))

    def to_tiles(self, values: Array) -> Array:
        """(..., levels, n) to (..., tiles, n)."""
        codes = self.problem.codes
        return (
            values
            if codes is None
            else stored(jnp.asarray(values).at[..., codes[0], :].get(mode="promise_in_bounds"))
        )

    def to_levels(self, values: Array) -> Array:
        """(tiles, ...) to (levels, ...)."""
        if (codes := self.problem.codes) is None:
            return values
        return jax.ops.segment_sum(
            values, codes[0], self.problem.units, indices_are_sorted=True, mode="promise_in_bounds"
        )

    def predictor(self, effects: Array) -> Array:
        """(width, tiles, draws): z times the effects, (dim, levels, draws)."""
        return arrays.total(
            self.z[..., k, None] * tiles for k, tiles in enumerate(self.to_tiles(effects))
        )

    def log_lik(self, own: Array, eta: Array) -> Array:
        """(width, tiles, draws), as `eta` is."""
        params = self.problem.params(
            jnp.concatenate([self.theta[: len(self.theta) - len(own)], own])
        )
        one_row = jax.vmap(self.density.given_predictor, (None, None, 0))
        values = jax.vmap(jax.vmap(one_row, (None, 0, 0)), (None, 0, 0))(
            params, self.problem.rows, eta
        )
        used = self.problem.used
        return values if used is None else jnp.where(used[..., None], values, 0)


def _in_eta(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda eta: jax.jvp(function, (eta,), (jnp.ones_like(eta),))[1]


class _Scores:
    """Each draw's score with the latents still, and the slopes that it is made of."""

    def __init__(self, problem: GroupedProblem, theta: Array, u: Array) -> None:
        self.rows = rows = _Rows(problem, theta)
        self.u, self.kind, self.size = u, problem.dtype, len(theta)
        self.root = rows.root(theta)
        self.root_rates = jnp.moveaxis(jax.jacfwd(rows.root)(theta), -1, 0)
        self.eta = rows.fixed[..., None] + rows.predictor(_times(self.root.astype(self.kind), u))

    def in_eta(self, own: Array, eta: Array) -> Array:
        return _in_eta(lambda eta: self.rows.log_lik(own, eta))(eta)

    def by_level(self, slope: Array) -> Sequence[Array]:
        """From each row's slope in η, each level's in the coefficients and in its effects."""
        rows = self.rows
        sums = jnp.einsum("wtp,wtd->tpd", jnp.concatenate([rows.x, rows.z], -1), slope)
        return jnp.split(rows.to_levels(sums).swapaxes(0, 1), [rows.x.shape[-1]])

    def added_to(self, scores: Array | int, in_beta: Array, in_effects: Array) -> Array:
        rows, kind = self.rows, self.kind
        total = scores + jnp.tensordot(
            self.root_rates.astype(kind), in_effects[:, None] * self.u, 2
        )
        total += jnp.pad(in_beta, ((0, self.size - len(in_beta)), (0, 0), (0, 0)))
        if not len(rows.own):
            return total
        in_own = jax.jacfwd(lambda own: rows.to_levels(rows.log_lik(own, self.eta).sum(0)))(
            rows.own
        )
        return total.at[-len(rows.own) :].add(jnp.moveaxis(in_own, -1, 0).astype(kind))


def still_scores(problem: GroupedProblem, theta: Array, z: Latents) -> Array:
    """(P, units, width): each draw's score, with latents that do not follow θ."""
    parts = _Scores(problem, theta, *z)
    return parts.added_to(0, *parts.by_level(parts.in_eta(parts.rows.own, parts.eta)))


def derivatives(
    problem: GroupedProblem, theta: Array, geometry: Geometry, z: Latents, weights: Array | None
) -> tuple[Array, Array]:
    """See `following.derivatives`."""
    (u,) = z
    parts, motion = _Scores(problem, theta, u), Motion(problem, geometry, z)
    rows, eta, slopes = parts.rows, parts.eta, parts.in_eta
    root, root_rates = parts.root, parts.root_rates
    size, own = len(theta), len(rows.own)

    slope, bend = stored(jax.jvp(lambda eta: slopes(rows.own, eta), (eta,), (jnp.ones_like(eta),)))
    in_beta, in_effects = parts.by_level(slope)
    in_u = stored(_times(root.T.astype(problem.dtype), in_effects) - u)
    (shift,), (stretch,), (away,) = motion.shift, motion.stretch, motion.away
    velocity = stored(shift[..., None] + jax.vmap(linalg.apply, (0, None))(stretch, away))
    by_motion = (in_u * velocity).sum(1) + motion.log_jacobian_slope()[..., None]
    scores = parts.added_to(by_motion, in_beta, in_effects)
    if weights is None:
        return scores, jnp.zeros((size, size))

    # Through η, by way of each row's sums over the draws.
    basis = rows.to_tiles(jnp.concatenate([jnp.ones_like(away[:1]), away]))
    weighted, rates = (
        stored(rows.to_tiles(weights) * basis),
        _rates(rows, geometry, root, root_rates),
    )
    products = (weighted[:, None] * basis).reshape(-1, *basis.shape[1:])
    moments = jnp.einsum("wtd,mtd->mwt", -bend, products).reshape(len(basis), len(basis), -1, 1)
    curved = stored(arrays.total(moments[:, j] * rates[j] for j in range(len(basis))))
    hessian = jnp.matmul(curved.reshape(-1, size).T, rates.reshape(-1, size)).astype(float)
    if own:
        cross = jax.jacfwd(lambda own: jnp.einsum("wtd,jtd->jwt", slopes(own, eta), weighted))(
            rows.own
        )
        hessian = hessian.at[-own:].add(-2 * cross.reshape(-1, own).T @ rates.reshape(-1, size))
        total = jax.jacfwd(
            jax.jacfwd(lambda own: (rows.log_lik(own, eta).sum(0) * weighted[0]).sum())
        )
        hessian = hessian.at[-own:, -own:].add(-total(rows.own))
    # Through the effects' own density, and the second derivatives of Λu.
    flat = (velocity * jnp.sqrt(weights)).reshape(size, -1)
    pulled = weights * (
        in_effects - _control_variate(rows, geometry, root, (weights * in_u).sum(-1))
    )
    against = jnp.tensordot(pulled, u, ((1, 2), (1, 2)))
    hessian += flat @ flat.T - jax.hessian(lambda theta: (rows.root(theta) * against).sum())(theta)
    turned = jnp.tensordot(velocity, pulled, ((2, 3), (1, 2)))
    hessian -= 2 * jnp.einsum("pij,qji->pq", root_rates, turned)
    return scores, hessian + motion.curvature((-weights * in_u,))


def _control_variate(rows: _Rows, geometry: Geometry, root: Array, gradient: Array) -> Array:
    """The noise in the mean slope in Λu, which a sharp posterior makes far larger than that mean.

    The mean `gradient` in u is 0 but for noise. This is what the rows' curvature makes of it.
    """
    (mode,), (factor,), kind = geometry.mode, geometry.root, rows.problem.dtype
    step = linalg.apply(factor, linalg.apply(factor.swapaxes(0, 1), gradient))
    at, along = (rows.predictor(_times(root, v[..., None]).astype(kind)) for v in (mode, step))
    change = jax.jvp(
        _in_eta(lambda eta: rows.log_lik(rows.own, eta)), (rows.fixed[..., None] + at,), (along,)
    )[1]
    return -rows.to_levels((change * rows.z).sum(0)).T[..., None]


def _times(matrix: Array, vectors: Array) -> Array:
    """One small matrix into `vectors`, (dim, levels, draws)."""
    return (
        linalg.apply(matrix[..., None], vectors)
        if len(matrix) <= 4
        else jnp.tensordot(matrix, vectors, 1)
    )


def _rates(rows: _Rows, geometry: Geometry, root: Array, root_rates: Array) -> Array:
    """E, (1 + dim, rows, P). Where the data fix an effect, x and its shift all but cancel, so they
    are added here, in float64, before the large curvature multiplies them."""
    (mode,), (shift,), (stretch,) = geometry.mode, geometry.shift, geometry.stretch
    moves = jnp.concatenate([shift[:, :, None], stretch], 2)
    places = jnp.concatenate([mode[:, None], jnp.eye(len(mode))[..., None] + 0 * mode], 1)
    of_effects = jnp.einsum("ik,pkjl->ijlp", root, moves) + jnp.einsum(
        "pik,kjl->ijlp", root_rates, places
    )
    tiles = rows.to_tiles(of_effects)
    rates = sum(rows.z[..., k, None] * tiles[k][:, None] for k in range(len(mode)))
    own_row = jnp.pad(
        rows.x[None], ((0, len(mode)), (0, 0), (0, 0), (0, len(shift) - rows.x.shape[-1]))
    )
    return stored(
        (rates + own_row).astype(rows.problem.dtype).reshape(len(mode) + 1, -1, len(shift))
    )
