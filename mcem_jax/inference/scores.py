"""Each independent cluster's score, as the posterior mean of its complete-data score."""

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.compiling.programs import call
from mcem_jax.inference.effects import ample_draws, sample_at
from mcem_jax.kernels import following, linalg
from mcem_jax.kernels.band_geometry import BandGeometry, BandMotion
from mcem_jax.kernels.following import AnyGeometry
from mcem_jax.kernels.geometry import Geometry
from mcem_jax.kernels.motion import Motion
from mcem_jax.keys import as_key, derive, uniform
from mcem_jax.model.problems.problem import Clusters, Latents, Problem
from mcem_jax.parts.sample import Sampler

_LATTICE_DRAWS, _MOST_DRAWS = 2**11, 2**16  # that bring a sandwich's own error under 1%


def by_cluster(
    problem: Problem, clusters: Clusters, sampler: Sampler, theta: Array, key: Array
) -> np.ndarray:
    """(clusters, P)."""
    draws = ample_draws(problem, sampler, _LATTICE_DRAWS if sampler.stratified else _MOST_DRAWS)
    zeros = np.zeros((clusters.size, len(theta)))
    return np.asarray(call(_means, problem, clusters, sampler, theta, key, draws, zeros))


def _means(
    problem: Problem,
    clusters: Clusters,
    sampler: Sampler,
    theta: Array,
    key: Array,
    draws: Array,
    zeros: Array,
) -> Array:
    sample = sample_at(problem, sampler, theta, key, draws).keep()
    problem, geometry = sample.problem, sampler.geometry(sample.start)

    def visit(sums: Array, u: Latents, weights: Array, index: Array) -> Array:
        if problem.units > 1:
            scores = following.derivatives(problem, theta, geometry, u, None)[0]
            owners: Array = clusters.of_latents[0]
        else:
            scores = _of_pieces(problem, theta, geometry, u, derive(as_key(~key), index))
            pairs = zip(clusters.of_latents, u, strict=True)
            of_latents = [jnp.broadcast_to(own, term.shape[:2]).ravel() for own, term in pairs]
            owners = jnp.concatenate([clusters.of_summands, *of_latents])
        means = jnp.where(weights > 0, weights * scores, 0).sum(-1)
        return sums + jax.ops.segment_sum(means.T, owners, len(sums))

    return sample.fold(visit, zeros)


def _of_pieces(
    problem: Problem, theta: Array, geometry: AnyGeometry | None, u: Latents, key: Array
) -> Array:
    """(P, summands and then latents, draws): where one unit holds several clusters.

    A latent that follows θ at a velocity v adds v·∇ℓ + div v, which has mean 0 and cancels most of
    the noise. Its share of the divergence is found with random signs, as by Hutchinson.
    """
    gradient = jax.grad(lambda u: problem.log_density(theta, u).sum())(u)
    uniforms = (
        uniform(derive(key, at), len(z), z.shape[1], z.shape[2], float) for at, z in enumerate(u)
    )
    signs = tuple(jnp.where(values < 0.5, -1.0, 1.0) for values in uniforms)
    motions: list[Motion | BandMotion] = []
    for z in u, jax.tree.map(jnp.add, u, signs):
        if isinstance(geometry, BandGeometry):
            motions.append(BandMotion(problem, geometry, z))
        elif isinstance(geometry, Geometry):
            motions.append(Motion(problem, geometry, z))

    def along(unit: Array, *rates: tuple) -> Array:
        own = jax.jvp(lambda theta: problem.summands(theta, u), (theta,), (unit,))[1]
        added = jax.tree.map(jnp.zeros_like, u)
        if motions:
            here, there = (m.velocity(*r) for m, r in zip(motions, rates, strict=True))
            each = zip(here, there, gradient, signs, strict=True)
            added = [v * slope + (moved - v) * sign for v, moved, slope, sign in each]
        return jnp.concatenate([own, *(term.reshape(-1, term.shape[-1]) for term in added)])

    work = problem.work * u[0].shape[-1]
    return linalg.over_parameters(along, len(theta), work, *(motion.rates for motion in motions))
