"""Importance sampling, unit by unit, from a heavy-tailed proposal at the posterior mode."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from mcem_jax import checks
from mcem_jax.arrays import Array
from mcem_jax.fusion import stored
from mcem_jax.kernels.following import AnyGeometry
from mcem_jax.kernels.geometry import Geometry
from mcem_jax.kernels.lattices import FAR, NEGLIGIBLE, flat_topped, lattice
from mcem_jax.kernels.louis import Block
from mcem_jax.keys import uniform
from mcem_jax.model import densities
from mcem_jax.model.data.layout import round_up
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.model.space import LARGEST_LATTICE
from mcem_jax.node import keyword, static
from mcem_jax.parts.sample import Sampler
from mcem_jax.samplers.common import Following
from mcem_jax.status import Status

# For each dimension: the points in a lattice and in the finer ones that a rough posterior gets.
_POINTS = {
    0: (1,),
    1: (8, 64, 512),
    2: (34, 233, 1597),
    3: (89, 701),
    4: (151, 1201),
    5: (251, 2003),
    6: (251, 2003),
}
_LARGEST_BLOCK = 2**25  # rows times draws, for a finer lattice


def shifted_lattice(
    key: Array, dim: int, levels: int, points: int, shifts: int, dtype: DTypeLike
) -> Array:
    """(dim, levels, points * shifts): a lattice under independent random shifts, interleaved."""
    nodes = lattice(points, dim).astype(dtype).repeat(shifts, 1)[:, None]
    # Spreading the shifts by a product, not a reshape, lets all that follows vectorise.
    moved = nodes + uniform(key, dim, levels, shifts, dtype) @ np.tile(
        np.eye(shifts, dtype=dtype), points
    )
    eps = jnp.finfo(dtype).eps
    return stored(jnp.where(moved < 1, moved, moved - 1) * (1 - 2 * eps) + eps)


def _reals(problem: Problem) -> int:
    return int(problem.terms[0].space.continuous.sum())


class Importance(Following):
    """Its state is a `Geometry`, unless a subclass has one of its own. `_rescue` takes over if the
    weights are bad."""

    _rescue: Sampler | None = keyword(default=None)
    weighted = True
    normalised = True

    def propose(self, problem: Problem, key: Array, dim: int, levels: int) -> tuple[Array, Array]:
        """Whitened draws (dim, levels, width), and the log-density of each coordinate."""
        raise NotImplementedError

    def resolve(self, problem: Problem) -> Sampler:
        if problem.has_integers:
            raise ValueError(
                f"{type(self).__name__} needs continuous latents; use Sitewise or Blocked"
            )
        return super().resolve(problem)

    def fallback(self, problem: Problem, status: Status) -> Sampler | None:
        if status == Status.BAD_WEIGHTS and self._rescue is not None:
            return self._rescue.replace(follow=self.follow).resolve(problem)
        return super().fallback(problem, status)

    def view(self, problem: Problem) -> str:
        return "levels" if len(problem.terms) == 1 else "dense"

    def init(self, problem: Problem, theta: Array, key: Array) -> Any:
        return self.initial_geometry(problem, theta)

    def prepare(self, problem: Problem, theta: Array, state: Any) -> Any:
        return state.moved_to(problem, theta, self.follow)

    def geometry(self, state: Any) -> AnyGeometry | None:
        return state if self.follow else None

    def position(self, problem: Problem, state: Any) -> Latents:
        return state.place(
            problem, tuple(jnp.ones((*m.shape, 1), problem.dtype) for m in state.mode)
        )

    def draw(
        self, problem: Problem, theta: Array, state: Any, key: Array, index: Array
    ) -> tuple[Any, Block]:
        white, log_proposal = self.propose(problem, key, *state.mode[0].shape)
        return state, self.weighed(problem, theta, state, white, log_proposal.sum(0))

    def weighed(
        self, problem: Problem, theta: Array, geometry: Geometry, white: Array, log_proposal: Array
    ) -> Block:
        log_volume = geometry.log_volume()[0].astype(problem.dtype)[:, None]
        log_density = problem.log_density(theta, geometry.place(problem, (white,)))
        log_weights = log_density - log_proposal + log_volume
        # Far in the tails a density may overflow. Such a draw has no weight, and goes back to the
        # mode so that its derivatives cannot poison a sum. A NaN near the mode is the model's.
        far = jnp.abs(white).max(0) > FAR
        log_weights = stored(jnp.where(far & ~jnp.isfinite(log_weights), -jnp.inf, log_weights))
        idle = log_weights < log_weights.max(1, keepdims=True) - NEGLIGIBLE
        u = geometry.place(problem, (jnp.where(idle, 0, white),))
        return Block(u, jnp.where(idle, -jnp.inf, log_weights))


class Lattice(Importance):
    """The default for one grouping: randomly shifted lattices under a flat-topped proposal.

    A uniform y in (-1, 1) becomes s y / (1 - y²)^¼, which is nearly even over the bulk of the
    posterior and has the tails of a t on 4 degrees of freedom. The weighted integrand is then
    smooth and periodic in y, for which a shifted lattice is extremely accurate.
    """

    _refinement: int = keyword(default=0)
    _may_refine: bool = keyword(default=True)  # an `OnLattices` E-step may make its draws
    stratified = True
    least_share = 0.04

    def resolve(self, problem: Problem) -> Sampler:
        if len(problem.terms) > 1 or problem.terms[0].space.size > LARGEST_LATTICE:
            raise ValueError(
                f"Lattice needs one grouping with at most {LARGEST_LATTICE} latents in a level; "
                "use StudentImportance or a Markov chain"
            )
        return super().resolve(problem)

    def fallback(self, problem: Problem, status: Status) -> Sampler | None:
        if status == Status.ROUGH and _POINTS[_reals(problem)][self._refinement + 1 :]:
            finer = self.replace(_refinement=self._refinement + 1)
            return finer if finer.width(problem) * problem.work <= _LARGEST_BLOCK else None
        return super().fallback(problem, status)

    def streams(self, problem: Problem) -> int:
        # The MCSE has (streams - 1) * units degrees of freedom.
        units = round_up(problem.units, 0)
        return 2 if units > (512 if _reals(problem) < 2 else 256) else max(4, 32 // units)

    def points(self, problem: Problem) -> int:
        return _POINTS[_reals(problem)][self._refinement]

    def width(self, problem: Problem) -> int:
        return self.points(problem) * self.streams(problem)

    def least_blocks(self, problem: Problem) -> int:
        return 1

    def propose(self, problem: Problem, key: Array, dim: int, levels: int) -> tuple[Array, Array]:
        points, streams = _POINTS[dim][self._refinement], self.streams(problem)
        return flat_topped(shifted_lattice(key, dim, levels, points, streams, problem.dtype))


class StudentImportance(Importance):
    """Booth and Hobert's sampler: independent Student t coordinates at the Laplace approximation.

    Args:
        df: the degrees of freedom.
        points: "random" for independent draws, or "lattice" for randomised quasi-Monte Carlo.
    """

    df: float = 8.0
    points: str = static(default="random")
    least_share = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.between("df", self.df)
        checks.one_of("points", self.points, ("random", "lattice"))

    @property
    def stratified(self) -> bool:  # type: ignore[override]
        return self.points == "lattice"

    def width(self, problem: Problem) -> int:
        return 8 * 55 if self.stratified else super().width(problem)

    def streams(self, problem: Problem) -> int:
        return 8 if self.stratified else self.width(problem)

    def propose(self, problem: Problem, key: Array, dim: int, levels: int) -> tuple[Array, Array]:
        if self.stratified:
            v = shifted_lattice(key, 2 * dim, levels, 55, 8, problem.dtype)
        else:
            v = uniform(key, 2 * dim, levels, self.width(problem), problem.dtype)
        # Bailey's polar form turns two uniforms into a t variate of any degrees of freedom.
        df = jax.lax.convert_element_type(self.df, problem.dtype)
        radius = jnp.sqrt(df * jnp.expm1(-2 / df * jnp.log(v[::2])))
        white = radius * jnp.cos(2 * math.pi * v[1::2])
        return white, densities.student_t(white, df, 0, 1)
