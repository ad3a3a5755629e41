"""Newton steps on Louis's information: the default M-step.

Far from the maximum this is a trust-region method that refuses a step which lowers the
likelihood. Near it, successive samples are pooled, so no draw is wasted.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from mcem_jax.arrays import Array, choose, diagonal, namespace, only_if
from mcem_jax.fusion import stored
from mcem_jax.kernels.small import dot, for_each, form, forms, times
from mcem_jax.model.problems.problem import Problem
from mcem_jax.newton import edges
from mcem_jax.newton.moves import Move, plan
from mcem_jax.newton.pooling import Pool, merge
from mcem_jax.newton.quadratic import Quadratic
from mcem_jax.newton.swelling import LEVEL, Swelling
from mcem_jax.newton.trust import Trust, judge
from mcem_jax.newton.verdicts import SE_GROWTH, crowding
from mcem_jax.parts.method import Step, Update
from mcem_jax.parts.report import Figures, Report, Symptoms
from mcem_jax.parts.sample import Sample

_LEAP = 8.0  # of the log of an SD that others stand in for, after which its variance is nothing
_ESCAPES = 3  # steps off a saddle, in one run
_UNBOUNDED_RUN = 12  # iterations of linear rise, over which a scale shrinks by e²⁴
_WELL_CONDITIONED = 0.05  # a least eigenvalue that one block's noise cannot fake
# In a sharper posterior one block's standard errors count only if the last block's were the same.
_BLUNT, _REPEATED = 30.0, 0.01
_NEAR_AN_EDGE = 5.0  # how many times more precise an estimate may have to be, for its SE's sake

_LAST_SHARE, _LAST_STEP = 1e-4, 1e-8  # with exact sums: of an SD, or else in standard errors


class NewtonState(NamedTuple):
    pool: Pool  # at the last point accepted
    edges: edges.Edges
    trust: Trust
    cov: Array
    settled: Array
    se_growths: Array  # iterations in which standard errors grew while steps gained nothing
    swelling: Swelling
    escapes: Array
    stride: Array  # (P,): the last step of the coordinates that are being extrapolated


class Newton(Update):
    """Safeguarded Newton steps on the observed information.

    Args:
        move: if false, θ stays where it starts and only its standard errors are estimated.
    """

    move: bool = True
    _escapes: int = _ESCAPES
    # Coordinates to leave alone, such as a mixture's weights while its classes are together.
    _idle: Array | None = None
    streams = True
    reports = True
    runs_on_host = True

    def init(self, problem: Problem, theta: Array) -> NewtonState:
        xp = namespace(theta)
        zero, cov = xp.zeros(theta.shape[1:]), xp.zeros((len(theta), *theta.shape))
        return NewtonState(
            pool=Pool.empty(theta),
            edges=edges.Edges.none(theta),
            trust=Trust(zero + np.inf, zero, zero),
            cov=cov,
            settled=zero > 0,
            se_growths=zero,
            swelling=Swelling.none(theta),
            escapes=zero,
            stride=cov[0],
        )

    def step(self, sample: Sample, state: NewtonState, iteration: Array) -> Step:
        xp, problem, new = namespace(sample.theta), sample.problem, Pool.of(sample)
        moving = xp.asarray(self.move)
        accepted, radius = judge(sample, state.pool, new, state.trust)
        may_pool = state.settled
        if sample.sampler.refines and not sample.sampler._gains_slowly:
            # A coarser lattice would only add its far greater error.
            may_pool = may_pool & (new.draws <= state.pool.draws)
        merged = only_if(may_pool, partial(merge, state.pool, new, state.cov, moving), new)
        pool = stored(choose(accepted, merged, state.pool))
        here, is_exact = (pool.theta, pool.moments, state.cov), sample.sampler._is_exact
        review = partial(edges.review, problem, state.edges, *here, is_exact)
        may_review = accepted & moving & (self._idle is None)
        if is_exact:  # it may begin beside an edge, with no covariance to tell if the rest is there
            may_review &= state.pool.draws > 0
        limits = stored(only_if(may_review, review, state.edges))
        free, same_edges = limits.pinned == 0, (limits.pinned == state.edges.pinned).all(0)
        free &= ~problem.space.governed(~free)
        free = free if problem.held is None else free & ~problem.held
        free = free if self._idle is None else free & ~for_each(self._idle, free)
        model = Quadratic(problem, pool.moments, free, moving)
        move = plan(model, radius, state.stride, accepted & moving, self._escapes - state.escapes)
        step = stored(edges.steer(problem, pool.theta, move.step, state.edges, limits) * moving)
        move = move._replace(step=step)

        before = diagonal(state.cov)
        growth = xp.sqrt(xp.where(free & (before > 0), diagonal(model.cov) / before, 1.0 * ~free))
        # That marks a run toward infinity. After it, convergence is believed only on an information
        # whose noise has been measured.
        se_growing = accepted & (model.distance < LEVEL) & (growth.max(0) > SE_GROWTH)
        retreats = xp.any(limits.retreat, 0)
        steady = same_edges & ~retreats & ~se_growing & move.whole & ~move.escaped
        if is_exact:
            steady &= _has_arrived(problem, model, pool.theta, step)
        after = NewtonState(
            pool=pool,
            edges=limits,
            trust=state.trust.after(accepted, radius, move.tried_length(model, retreats)),
            cov=model.cov,
            settled=stored(accepted & ((steady & model.is_exact_over(step)) | ~moving)),
            se_growths=xp.where(same_edges, state.se_growths + se_growing, 0),
            swelling=state.swelling.after(model, problem.space),
            escapes=state.escapes + move.escaped,
            stride=move.stride,
        )
        if problem.space.stand_ins:
            after, step = _without_redundant_scales(problem, after, step)
            move = move._replace(step=step)
        report = _report(sample, new, after, model, move, state.cov, growth, accepted)
        theta = pool.theta + step
        estimate = xp.where(after.settled, theta, pool.theta)
        return Step(theta, after, estimate, stored(report), refused=~accepted)


def _without_redundant_scales(
    problem: Problem, state: NewtonState, step: Array
) -> tuple[NewtonState, Array]:
    """Send any scale to 0 for which others now stand in. The likelihood is level on the way there,
    so no slope would lead to it. The step must be taken though they have yet to make up for it."""
    scales = edges.redundant(problem, state.edges)
    leaps = namespace(scales).any(scales, 0)
    state = state._replace(
        edges=state.edges.pinning_at_zero(scales),
        trust=state.trust.forgiving(leaps),
        settled=state.settled & ~leaps,
    )
    return state, namespace(step).where(scales, -_LEAP, step)


def _has_arrived(problem: Problem, model: Quadratic, theta: Array, step: Array) -> Array:
    """Near an edge a variance's standard error, and so a test's df, changes by a step's share of
    the SD, however short that step is in standard errors."""
    is_mirrored = for_each(problem.space.mirrored, theta)
    sizes = model.xp.where(is_mirrored, abs(theta), np.where(model.bounded, 1, np.inf))
    return (abs(step) <= _LAST_SHARE * sizes).all(0) | (model.distance < _LAST_STEP)


def _report(
    sample: Sample,
    new: Pool,
    state: NewtonState,
    model: Quadratic,
    move: Move,
    before: Array,
    growth: Array,
    accepted: Array,
) -> Report:
    xp, pool, step, moments = model.xp, state.pool, move.step, model.moments
    jacobian, chains = sample.natural(pool.theta)[1], sample.sampler.chains
    mcse, se_noise = model.errors(jacobian)
    # What the last step leaves undone, by curvature and by noise in the information.
    # Many parameters share it out among them.
    crowd = crowding(len(step))
    undone = model.distance * (model.distance / 4 + 2 * se_noise) / crowd**0.5
    # One block cannot show the noise of its information, which matters where that is nearly
    # singular: a curved ridge would pass for a maximum.
    repeated = xp.abs(growth - 1).max(0) < _REPEATED
    # With many parameters on one latent scale, the least eigenvalue falls with their number.
    least = _WELL_CONDITIONED / xp.where(repeated, crowd, 1)
    sound = (model.spectrum.values[0] > least) & (state.se_growths < 2) & (not chains)
    sharpness = (moments.carried / (model.sizes + 1e-300)).max(0)
    sound &= (sharpness < _BLUNT) | repeated
    if sample.sampler.stratified:
        # Near an edge an SE is a power of its estimate, and shares that estimate's relative error.
        relative = xp.sqrt((diagonal(model.noise) * model.bounded).max(0))
        se_noise = xp.hypot(se_noise, xp.minimum(relative, _NEAR_AN_EDGE * mcse))
    rhat = model.rhat(new.moments, sample.streams, sample.blocks) if chains else mcse * np.nan
    known = xp.where(pool.is_quadrature, np.nan, 1)  # such a rule shows nothing of its error
    unbounded = state.edges.unbounded >= _UNBOUNDED_RUN
    inland = xp.where(edges.are_approached(sample.problem, pool.theta, step), 1, growth)
    figures = Figures(
        cov=model.cov,
        noise=(model.noise * moments.widening + model.cov * undone**2) * known,
        missing=moments.missing,
        loglik=moments.loglik + dot(moments.score, step) - form(moments.information, step) / 2,
        loglik_variance=moments.loglik_variance * moments.widening * known,
        ess=model.effective_draws(pool.draws) * known,
        pinned=state.edges.pinned,
        slope=moments.score - times(moments.information, step),
        slope_variance=diagonal(moments.noise),
        fault_shares=_fault_shares(model, jacobian, before, unbounded, step),
    )
    symptoms = Symptoms(
        finite=new.finite,
        singular=model.null.any(0) | state.swelling.has_flattened(model),
        unbounded=xp.any(unbounded, 0),
        se_growth=xp.stack([growth.max(0), growth.min(0)]),
        inland_growth=xp.stack([inland.max(0), inland.min(0)]),
        unsteady=state.swelling.is_unsteady,
        swollen=state.swelling.is_swollen,
        share=new.moments.share,
        sharpness=sharpness,
        block_noise=mcse * xp.sqrt(pool.draws / sample.width),
        length=move.length,
    )
    return Report(
        # A search back from an edge has no quadratic to go by, and is not near a maximum.
        distance=xp.maximum(model.distance, state.edges.searching),
        distance_noise=model.distance_noise,
        mcse=mcse * xp.sqrt(moments.widening) * known,
        se_noise=xp.where(pool.batched | sound, se_noise, np.nan),
        draws=pool.draws,
        rhat=rhat,
        accepted=accepted,
        settled=state.settled,
        definite=model.definite,
        figures=figures,
        symptoms=symptoms,
    )


def _fault_shares(
    model: Quadratic, jacobian: Array, before: Array, unbounded: Array, step: Array
) -> Array:
    """Each reported element's part in whichever failure shows; `before` is the last covariance."""
    xp, tiny = model.xp, 1e-300
    new, old = forms(model.cov, jacobian), forms(before, jacobian)
    growth = xp.where(old > 0, new / (old + tiny), 0)
    direction = xp.where(
        unbounded.any(0), unbounded, xp.where(model.definite, step, model.basis[:, 0])
    )
    # A coordinate that the density never reads has no size, and `Spectrum` takes that as 1.
    sizes = xp.where(model.sizes > 1e-280, model.sizes, 1)
    along = xp.abs(times(jacobian, direction)) / xp.sqrt(times(jacobian**2, 1 / sizes) + tiny)
    growing = (growth.max(0) > SE_GROWTH**2) & model.definite & ~unbounded.any(0)
    return xp.where(growing, growth, along)
