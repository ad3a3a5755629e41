"""Newton steps on Louis's information: the default M-step.

Far from the maximum this is a trust-region method that refuses a step which lowers the
likelihood. Near it, successive samples are pooled, so no draw is wasted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.core import louis
from mcem_jax.core.lanes import choose
from mcem_jax.core.linalg import Spectrum, diagonal
from mcem_jax.core.method import Report, Step, Update
from mcem_jax.core.sample import Sample
from mcem_jax.model.problem import Problem
from mcem_jax.updates import edges

_DAMPING = np.concatenate([[0.0], np.logspace(-8, 40, 145)])


class _Pool(NamedTuple):
    """All that is known at `theta`, the last point accepted."""

    theta: Array
    moments: louis.Moments
    height: Array
    draws: Array
    batched: Array  # the batches of the information are distinct, so its noise is known


class _State(NamedTuple):
    pool: _Pool
    edges: edges.Edges
    cov: Array
    settled: Array
    radius: Array
    length: Array  # of the step under trial
    refusals: Array  # in a row
    swellings: Array
    pushes: Array
    stride: Array  # (P,): the last step of coordinates that are marching


class Newton(Update):
    """Safeguarded Newton steps on the observed information.

    Args:
        move: if false, θ stays where it starts and only its standard errors are estimated.
    """

    move: bool = True
    streams = True
    reports = True

    def init(self, problem: Problem, theta: Array) -> _State:
        size, zero, no = len(theta), jnp.zeros(()), jnp.array(False)
        vector, matrix = jnp.zeros(size), jnp.zeros((size, size))
        batches = jnp.zeros((louis.BATCHES, size, size))
        moments = louis.Moments(vector, matrix, batches, matrix, zero, zero, zero)
        pool = _Pool(theta, moments, zero, zero, no)
        return _State(
            pool, edges.init(size), matrix, no, zero + jnp.inf, zero, zero, zero, zero, vector
        )

    def step(self, sample: Sample, state: _State, iteration: Array) -> Step:
        problem, fresh = (
            sample.problem,
            louis.moments(sample, sample.sampler.geometry(sample.start)),
        )
        height = sample.sampler.height(sample.start)
        height = jnp.zeros(()) if height is None else height
        enough = sample.blocks >= louis.batched_blocks(sample.sampler)
        new = _Pool(sample.theta, fresh, height, sample.draws * 1.0, enough)
        finite = jnp.isfinite(fresh.score.sum() + fresh.batches.sum() + fresh.loglik + height)
        accepted, radius = _judge(sample, state, new, finite)
        pool = choose(accepted, _merge(state, new, self.move), state.pool)

        moments = pool.moments
        information, score = moments.information, moments.score
        held = edges.review(problem, state.edges, pool.theta, moments, state.cov)
        held = choose(accepted & self.move, held, state.edges)
        free = held.pinned == 0
        both = free & free[:, None]
        bounded = problem.space.edges.any(1)

        # Toward an edge the likelihood is nearly linear in the free coordinate; a floor under the
        # curvature keeps that coordinate's step moderate without damping the others.
        curvature = jnp.abs(diagonal(information))
        floor = jnp.where(bounded & self.move, jnp.maximum(jnp.abs(score) / 2 - curvature, 0), 0)
        matrix = jnp.where(both, information + floor * np.eye(len(score)), jnp.eye(len(score)))
        sizes = jnp.where(free, jnp.maximum(curvature + floor, diagonal(moments.missing)), 1)
        spectrum = Spectrum.of(matrix, sizes)
        basis = spectrum.basis * free[:, None]
        deviations = moments.batches - information
        wobble = _standard_error(((deviations @ basis) * basis).sum(1))
        null = jnp.abs(spectrum.values) < (1e-11 if problem.dtype == "float64" else 2e-5)
        values = jnp.maximum(jnp.abs(spectrum.values), 2 * wobble)
        cov = (basis * jnp.where(null, 0, 1 / values)) @ basis.T
        distance = jnp.sqrt(score @ cov @ score)
        noise = cov @ moments.noise @ cov
        distance_noise = jnp.sqrt(jnp.maximum((cov * moments.noise).sum(), 0))

        paths = jnp.where(null, 0, (score @ basis) / (values + _DAMPING[:, None]))
        steps, lengths = paths @ basis.T, jnp.sqrt((paths**2).sum(1))
        allowed = (lengths <= radius) & (jnp.abs(steps * bounded).max(1) <= edges.LONGEST_STEP)
        choice = jnp.argmax(allowed.at[-1].set(True))
        step, length = steps[choice], lengths[choice]

        # A scale that starts orders of magnitude too small grows by a constant factor in each
        # Newton step. Lengthening such steps saves most of them.
        marching = bounded & (jnp.abs(step) > 0.35) & (distance > 3) & accepted
        longer = jnp.clip(step + state.stride, -edges.LONGEST_STEP, edges.LONGEST_STEP)
        step = jnp.where(marching & (step * state.stride > 0), longer, step)

        # At a saddle, as where two components of a mixture coincide, the score is 0 and more draws
        # will not move it. A few times in a run, push off along the direction of least curvature.
        least, lowest = basis[:, 0], spectrum.values[0]
        hidden = (lowest < 3 * wobble[0]) & (least @ moments.missing @ least > 0.2)
        stalled = accepted & (distance < jnp.maximum(0.2, 3 * distance_noise)) & ~null.any()
        pushed = (
            stalled & (hidden | (lowest < -0.01 - 5 * wobble[0])) & (state.pushes < 3) & self.move
        )
        push = (
            least * jnp.where(score @ least < 0, -1, 1) * jax.lax.rsqrt(jnp.maximum(-lowest, 0.03))
        )
        step += jnp.where(pushed, push / jnp.maximum(jnp.abs(push * bounded).max(), 1), 0)
        step = jnp.where(self.move, edges.steer(step, state.edges, held), 0)

        variance, before = diagonal(cov), diagonal(state.cov)
        growth = jnp.sqrt(jnp.where(free & (before > 0), variance / before, jnp.where(free, 0, 1)))
        # Standard errors that grow while steps gain nothing mark a run toward infinity. After that,
        # convergence is believed only on an information whose noise has been measured.
        swelling = accepted & (distance < 0.3) & (growth.max() > 1.25)
        swellings = jnp.where(
            (held.pinned == state.edges.pinned).all(), state.swellings + swelling, 0
        )

        small = jnp.maximum(jnp.sqrt(jnp.maximum(distance_noise, 1e-4)) / 2, 2.5 * distance_noise)
        linear = jnp.abs(step * bounded) <= jnp.maximum(0.02, 2.5 * jnp.sqrt(diagonal(noise)))
        steady = (held.pinned == state.edges.pinned).all() & ~held.nudged.any()
        settled = (distance <= small) & (choice == 0) & linear.all() & steady & ~swelling & ~pushed
        settled = accepted & (settled | jnp.logical_not(self.move))

        collapsing = held.collapse >= 12
        weakest = jnp.abs(spectrum.basis[:, 0]) * jnp.sqrt(jnp.where(sizes > 0, sizes, 1))
        definite = ((spectrum.values > 3 * wobble) & ~null).all()
        blame = jnp.where(growth.max() > 1.3, growth, jnp.abs(step) * jnp.sqrt(sizes))
        blame = jnp.where(collapsing.any(), collapsing, jnp.where(null.any(), weakest, blame))

        jacobian = jax.jacfwd(problem.space.report)(pool.theta)
        pull = jacobian @ cov
        reported = jnp.maximum((pull * jacobian).sum(1), 1e-300)
        se_noise = (_standard_error(((pull @ deviations) * pull).sum(2)) / (2 * reported)).max()
        # What the last step leaves undone, by curvature and by noise in the information.
        undone = distance * (distance / 4 + 2 * se_noise)
        # One block cannot show the noise of its information, which matters where that is nearly
        # singular: a curved ridge would pass for a maximum.
        sound = (lowest > 0.05) & (swellings < 2) & (not sample.sampler.chains)
        se_noise = jnp.where(pool.batched | sound, se_noise, jnp.nan)
        report = Report(
            cov=cov,
            noise=noise + cov * undone**2,
            missing=moments.missing,
            loglik=moments.loglik + score @ step - step @ information @ step / 2,
            loglik_variance=moments.loglik_variance,
            distance=distance,
            distance_noise=distance_noise,
            mcse=jnp.sqrt(((pull @ moments.noise * pull).sum(1) / reported).max()),
            se_noise=se_noise,
            draws=pool.draws,
            ess=_effective_draws(moments, cov, pool.draws),
            rhat=_rhat(sample, fresh, cov),
            share=fresh.share,
            pinned=held.pinned,
            suspect=jnp.argmax(blame),
            finite=finite,
            accepted=accepted,
            settled=settled,
            definite=definite,
            singular=null.any(),
            growth=jnp.stack([growth.max(), growth.min()]),
            collapsing=collapsing.any(),
            length=length,
        )
        refusals = jnp.where(accepted, 0, state.refusals + 1)
        trial = jnp.where(pushed, jnp.sqrt(step**2 @ sizes), length)
        stride = jnp.where(marching, step, 0)
        after = _State(
            pool,
            held,
            cov,
            settled,
            radius,
            trial,
            refusals,
            swellings,
            state.pushes + pushed,
            stride,
        )
        theta = pool.theta + step
        return Step(theta, after, jnp.where(settled, theta, pool.theta), report)


def _standard_error(deviations: Array) -> Array:
    """Of a mean over batches, the first axis."""
    return jnp.sqrt((deviations**2).mean(0) / (louis.BATCHES - 1))


def _judge(sample: Sample, state: _State, new: _Pool, finite: Array) -> tuple[Array, Array]:
    """Whether the step to `new` ascended, as far as noise can tell, and the next trust radius."""
    old, fresh = state.pool.moments, new.moments
    moved = new.theta - state.pool.theta
    promised = old.score @ moved - moved @ old.information @ moved / 2
    if sample.sampler.normalised:
        gain = fresh.loglik - old.loglik
        variance = fresh.loglik_variance + old.loglik_variance + (1e-7 * old.loglik) ** 2
    else:
        # The trapezoid rule on the two scores; the Laplace value catches a step far too long.
        gain = (old.score + fresh.score) @ moved / 2
        variance = moved @ (old.noise + fresh.noise) @ moved / 4
        rough = new.height - state.pool.height
        # Its own maximum lies more standard errors from the true one the larger the problem.
        bias = jnp.sqrt(jnp.abs(promised) * sample.problem.work)
        gain = jnp.where(rough < -10 * (jnp.abs(promised) + 1) - bias, rough, gain)
    slack = 0.002 * 4**state.refusals + 4 * jnp.sqrt(variance)
    first = state.pool.draws == 0
    accepted = finite & (first | (gain > -slack))
    poor = (gain < 0.25 * promised - slack) & ~first
    kept = jnp.where(poor, state.length / 2, jnp.maximum(state.radius, 3 * state.length))
    cut = state.length * jnp.where(finite & (gain > -1e3 * (jnp.abs(promised) + 1)), 0.3, 0.05)
    return accepted, jnp.where(accepted, kept, cut)


def _merge(state: _State, new: _Pool, move: bool) -> _Pool:
    """Pool a sample with the earlier ones, if one quadratic describes them all."""
    old, fresh = state.pool.moments, new.moments
    moved = new.theta - state.pool.theta
    score = old.score - old.information @ moved
    loglik = old.loglik + (old.score + score) @ moved / 2
    gap = fresh.score - score
    agree = gap @ state.cov @ gap <= 16 * (state.cov * (old.noise + fresh.noise)).sum() + 1e-8
    earlier = jnp.where(state.settled & (agree | jnp.logical_not(move)), state.pool.draws, 0)
    weight = new.draws / (new.draws + earlier)

    def mean(before: Array, now: Array, power: int = 1) -> Array:
        return (1 - weight) ** power * before + weight**power * now

    moments = louis.Moments(
        mean(score, fresh.score),
        mean(old.noise, fresh.noise, 2),
        mean(old.batches, fresh.batches),
        mean(old.missing, fresh.missing),
        mean(loglik, fresh.loglik),
        mean(old.loglik_variance, fresh.loglik_variance, 2),
        fresh.share,
    )
    return new._replace(moments=moments, draws=new.draws + earlier)


def _informative(moments: louis.Moments, cov: Array) -> tuple[Array, Array, Array]:
    """Each parameter's variance over draws and its Monte Carlo variance, on the scale of the
    estimate, and whether the first is more than rounding."""
    spread, noise = ((cov @ matrix * cov).sum(1) for matrix in (moments.missing, moments.noise))
    return spread, noise, spread > 1e-6 * diagonal(cov)


def _effective_draws(moments: louis.Moments, cov: Array, draws: Array) -> Array:
    """The independent draws that would give the least precise parameter the same MCSE."""
    spread, noise, counts = _informative(moments, cov)
    least = jnp.where(counts, spread / noise, jnp.inf).min()
    return jnp.where(jnp.isfinite(least), least, draws)


def _rhat(sample: Sample, fresh: louis.Moments, cov: Array) -> Array:
    """Gelman and Rubin's ratio for the chains' estimates of the worst parameter."""
    if not sample.sampler.chains:
        return jnp.array(jnp.nan)
    spread, noise, counts = _informative(fresh, cov)
    within = jnp.maximum(spread - noise * sample.streams, 1e-6 * spread)
    ratio = spread / within * (1 - 1 / jnp.maximum(sample.blocks, 2))
    return jnp.sqrt(jnp.where(counts, ratio, 1).max())
