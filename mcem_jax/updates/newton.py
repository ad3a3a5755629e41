"""Newton steps on Louis's information: the default M-step.

Far from the maximum this is a trust-region method that refuses a step which lowers the
likelihood. Near it, successive samples are pooled, so no draw is wasted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mcem_jax.core.lanes import choose
from mcem_jax.core.linalg import diagonal
from mcem_jax.core.method import Report, Step, Update
from mcem_jax.core.sample import Sample
from mcem_jax.fusion import stored
from mcem_jax.model.problem import Problem
from mcem_jax.updates import edges
from mcem_jax.updates.pooling import Pool, Trust, judge, merge
from mcem_jax.updates.quadratic import Quadratic

_PUSHES = 3  # off a saddle, in one run


class _State(NamedTuple):
    pool: Pool  # at the last point accepted
    edges: edges.Edges
    trust: Trust
    cov: Array
    settled: Array
    swellings: Array
    pushes: Array
    stride: Array  # (P,): the last step of coordinates that are marching


class _Move(NamedTuple):
    step: Array
    length: Array  # before any march or push
    whole: Array  # the trust radius did not shorten it
    pushed: Array
    marching: Array  # (P,)


class Newton(Update):
    """Safeguarded Newton steps on the observed information.

    Args:
        move: if false, θ stays where it starts and only its standard errors are estimated.
    """

    move: bool = True
    streams = True
    reports = True

    def init(self, problem: Problem, theta: Array) -> _State:
        size, zero = len(theta), jnp.zeros(())
        pool, trust, cov = (
            Pool.empty(theta),
            Trust(zero + jnp.inf, zero, zero),
            jnp.zeros([size] * 2),
        )
        return _State(pool, edges.init(size), trust, cov, jnp.array(False), zero, zero, cov[0])

    def step(self, sample: Sample, state: _State, iteration: Array) -> Step:
        problem, new = sample.problem, Pool.of(sample)
        accepted, radius = judge(sample, state.pool, new, state.trust)
        merged = merge(state.pool, new, state.cov, state.settled, self.move)
        pool = stored(choose(accepted, merged, state.pool))
        held = edges.review(problem, state.edges, pool.theta, pool.moments, state.cov)
        held = stored(choose(accepted & self.move, held, state.edges))
        free, same_edges = held.pinned == 0, (held.pinned == state.edges.pinned).all()
        model = Quadratic(problem, pool.moments, free, self.move)
        move = self._plan(model, state, held, accepted, radius)

        variance, before = diagonal(model.cov), diagonal(state.cov)
        growth = jnp.sqrt(jnp.where(free & (before > 0), variance / before, jnp.where(free, 0, 1)))
        # Standard errors that grow while steps gain nothing mark a run toward infinity. After that,
        # convergence is believed only on an information whose noise has been measured.
        swelling = accepted & (model.distance < 0.3) & (growth.max() > 1.25)
        steady = same_edges & ~held.retreat.any() & ~swelling & move.whole & ~move.pushed
        settled = (steady & model.is_exact_over(move.step)) | jnp.logical_not(self.move)
        trial = jnp.where(move.pushed, jnp.sqrt(move.step**2 @ model.sizes), move.length)
        after = _State(
            pool,
            held,
            Trust(radius, trial, jnp.where(accepted, 0, state.trust.refusals + 1)),
            model.cov,
            stored(accepted & settled),
            jnp.where(same_edges, state.swellings + swelling, 0),
            state.pushes + move.pushed,
            jnp.where(move.marching, move.step, 0),
        )
        report = _report(sample, new, after, model, move, growth, accepted)
        theta = pool.theta + move.step
        return Step(theta, after, jnp.where(after.settled, theta, pool.theta), stored(report))

    def _plan(
        self, model: Quadratic, state: _State, held: edges.Edges, accepted: Array, radius: Array
    ) -> _Move:
        step, length, whole = model.step(radius)
        # A scale that starts orders of magnitude too small grows by a constant factor in each
        # Newton step. Lengthening such steps saves most of them.
        marching = (jnp.abs(step) > 0.35) & model.bounded & (model.distance > 3) & accepted
        longer = jnp.clip(step + state.stride, -edges.LONGEST_STEP, edges.LONGEST_STEP)
        step = jnp.where(marching & (step * state.stride > 0), longer, step)
        saddle, push = model.escape()
        pushed = stored(saddle & accepted & (state.pushes < _PUSHES) & self.move)
        step = edges.steer(step + jnp.where(pushed, push, 0), state.edges, held)
        return _Move(stored(jnp.where(self.move, step, 0)), length, whole, pushed, marching)


def _report(
    sample: Sample,
    new: Pool,
    state: _State,
    model: Quadratic,
    move: _Move,
    growth: Array,
    accepted: Array,
) -> Report:
    pool, step, moments, chains = state.pool, move.step, model.moments, sample.sampler.chains
    collapsing, singular = state.edges.collapse >= 12, model.null.any()
    blame = jnp.where(growth.max() > 1.3, growth, jnp.abs(step) * jnp.sqrt(model.sizes))
    blame = jnp.where(collapsing.any(), collapsing, jnp.where(singular, model.weakest, blame))

    mcse, se_noise = model.errors(jax.jacfwd(sample.problem.space.report)(pool.theta))
    # What the last step leaves undone, by curvature and by noise in the information.
    undone = model.distance * (model.distance / 4 + 2 * se_noise)
    # One block cannot show the noise of its information, which matters where that is nearly
    # singular: a curved ridge would pass for a maximum.
    sound = (model.spectrum.values[0] > 0.05) & (state.swellings < 2) & (not chains)
    rhat = model.rhat(new.moments, sample.streams, sample.blocks) if chains else jnp.array(jnp.nan)
    return Report(
        cov=model.cov,
        noise=model.noise + model.cov * undone**2,
        missing=moments.missing,
        loglik=moments.loglik + moments.score @ step - step @ moments.information @ step / 2,
        loglik_variance=moments.loglik_variance,
        # A search back from an edge has no quadratic to go by, and is not near a maximum.
        distance=jnp.maximum(model.distance, state.edges.searching),
        distance_noise=model.distance_noise,
        mcse=mcse,
        se_noise=jnp.where(pool.batched | sound, se_noise, jnp.nan),
        draws=pool.draws,
        ess=model.effective_draws(pool.draws),
        rhat=rhat,
        share=new.moments.share,
        pinned=state.edges.pinned,
        suspect=jnp.argmax(blame),
        finite=new.finite,
        accepted=accepted,
        settled=state.settled,
        definite=model.definite,
        singular=singular,
        growth=jnp.stack([growth.max(), growth.min()]),
        collapsing=collapsing.any(),
        length=move.length,
    )
