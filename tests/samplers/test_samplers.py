"""Each sampler against a posterior known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax import samplers
from mcem_jax.compiling.programs import call
from mcem_jax.parts.sample import Sample

MODEL, DATA = mc.examples.bulls()
MU, BETWEEN, WITHIN = 50.0, 60.0, 250.0
VARIANCE = 1 / (1 / BETWEEN + np.bincount(DATA["bull"])[1:] / WITHIN)
MEAN = VARIANCE * (MU / BETWEEN + np.bincount(DATA["bull"], DATA["y"])[1:] / WITHIN)
THETA = np.array([MU, np.log(BETWEEN), np.log(WITHIN)])


def lazy_conditional(key, params, u, data):
    first, second = jax.random.split(key)
    fresh = MODEL.closed.posterior(first, params, data)["bull"]
    return {"bull": jnp.where(jax.random.bernoulli(second, 0.5, (6,)), fresh, u["bull"])}


class Wide(samplers.Sampler):
    """A user's own: importance sampling from one broad normal."""

    weighted = True

    def draw(self, problem, theta, state, key, index):
        z = jax.random.normal(key, (1, problem.units, self.width(problem)))
        u = (55 + 15 * z,)
        return state, samplers.Block(u, problem.log_density(theta, u) + z[0] ** 2 / 2)


SAMPLERS = [
    samplers.Exact(),
    samplers.Gibbs(lazy_conditional),
    samplers.PriorMetropolis(),
    samplers.Rejection(),
    samplers.Lattice(follow=False),
    samplers.StudentImportance(follow=False),
    samplers.StudentImportance(points="lattice", follow=False),
    samplers.Blocked(follow=False),
    samplers.Hamiltonian(follow=False),
    samplers.Langevin(follow=False),
    samplers.RandomWalk(follow=False),
    samplers.Independence(follow=False),
    Wide(),
]


def sample(problem, sampler, draws):
    problem = problem.astype(sampler.precision)
    state = sampler.prepare(problem, THETA, sampler.init(problem, THETA, jax.random.key(1)))
    return Sample(problem, sampler, jnp.asarray(THETA), state, jax.random.key(2), draws).keep()


def standardised_moments(problem, sampler, draws):
    """(12,): each bull's first two moments about the exact ones."""

    def powers(u):
        z = (u[0][0] - MEAN[:, None]) / np.sqrt(VARIANCE[:, None])
        return jnp.concatenate([np.eye(6)[..., None] * power for power in (z, z**2 - 1)])

    return sample(problem, sampler, draws).estimate(powers)


@pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda sampler: type(sampler).__name__)
def test_it_draws_from_the_posterior(x64, sampler):
    problem = MODEL.bind([DATA]).only().problem
    means, noise = call(standardised_moments, problem, sampler.resolve(problem), np.array(200_001))
    errors = np.sqrt(np.diag(noise))
    assert (errors < 0.016).all() and (np.abs(means) < 4 * errors + 1e-5).all()


def test_blocks_beyond_the_store_are_drawn_again_identically(x64):
    def total_weight(problem, sampler, draws):
        return sample(problem, sampler, draws).total(lambda u, weights: weights.sum(1))

    np.testing.assert_allclose(
        call(total_weight, MODEL.bind([DATA]).only().problem, Wide(), np.array(200_003)),
        1,
        rtol=1e-10,
    )
