"""Comparing the kernels with the user's functions as written, at draws from the posterior.

Every shortcut of the kernels is a way to fit another model than the user's, and they cannot notice.
Here their values and one slope must be those that `written` computes with none of their code.
"""

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from mcem_jax.arrays import PyTree
from mcem_jax.caution import Caution
from mcem_jax.engine import kernels
from mcem_jax.engine.kernels import EStep
from mcem_jax.model.problem import Bound, Latents, Problem
from mcem_jax.model.space import Space
from mcem_jax.written.density import Density

# Slopes and steps are in standard errors, and values in units of the log-density.
_SAME_VALUE, _ROUNDING = 0.01, 1e-9  # a difference that changes no figure; and as a share of a sum
_SAME_SLOPE, _SAME_SHARE = 0.02, 1e-3  # it would move an estimate by this much; and as a share
_STEPS = (1e-4, 1e-2)  # for differences; the second serves where rounding spoils the first
_LONGEST_STEP = 2.0  # on a log or logit scale, where a standard error can be enormous
_DIRECTIONS, _REACH = 3, 0.5  # in which to look for a corner that moves with θ, and how far
_HIDDEN_SHARE = 0.2  # of the information, that such a corner may hide: 10% of a standard error
_HIDDEN_SLOPE = 0.1  # of the score, that a jump may hide
_NEIGHBOUR = 0.25  # of the way from one draw to another
_HIDDEN_CURVATURE = 0.03  # the share of the latents' curvature that their corners may hide
_VAGUE = 1.0  # the variance of a log scale, from which its limits differ by a factor of 50
_FAR_AND_NEAR = np.sinh(np.linspace(-4, 4, 16))  # latents among which to look for a limit
_CLEAR = 2.0  # standard errors over the draws by which what is hidden must pass its limit

Run = Callable[..., PyTree]
Traces = dict[Hashable, object]


class Evidence(NamedTuple):
    """One replicate as its run left it."""

    e_step: EStep
    problem: Problem
    state: PyTree  # the sampler's
    key: np.ndarray
    cov: np.ndarray  # of the estimate, made positive definite if it was not
    is_kinked: bool  # by the kernels' own audit
    run: Run  # of a kernel, with the programs of that run


class Unfittable(ValueError):
    """A fault in the user's model or data that no other way of fitting would mend."""


def _named(names: Iterable[str]) -> str:
    return " or ".join(sorted(names))


def _somewhere(bound: Bound, draws: int = 4) -> list[np.ndarray]:
    """Latents at the middle of their supports, where a run begins, and at random about it."""
    random, found = np.random.default_rng(0), []
    for space, levels in zip(bound.latent_spaces, bound.written.levels, strict=True):
        values = random.uniform(-1, 1, (1, draws, levels, space.size))
        values[:, 0] = 0
        index, low, high = space.integers
        values[..., index] = random.integers(low, high + 1, values[..., index].shape)
        found.append(values)
    return found


def foresee(bound: Bound, theta: np.ndarray, traces: Traces, notes: dict[str, None]) -> Caution:
    """What can be seen at one θ with no kernel: whether slopes need guarding.

    Raises:
        Unfittable: for an index out of range, or a function that has no second derivatives.
    """
    if bound.written.is_ours:
        return Caution.NONE
    density, latents = Density(bound.written, traces), _somewhere(bound)
    thetas = np.stack([theta, theta])  # a second point shows which values depend on θ

    def terms(**mode: bool) -> np.ndarray:
        """(terms, points, ...): apart, since one that is impossible here would hide the others."""
        if bound.written.states is not None:
            return density.summed(thetas, **mode)[None]
        return np.array([*density.by_term(thetas, latents, **mode).values()])

    values, findings = terms(wary=True), density.findings
    # Where the posterior never goes, an index may be anything; but not at every draw.
    if findings.clamped and _differs(terms(altered=True), values).any(0).all():
        raise _out_of_range(findings.clamped, "the last")
    if findings.filled and np.isnan(values).any(0).all():
        raise _out_of_range(findings.filled, "NaN")
    for term in bound.written.terms:
        if term.name in findings.ruled:
            _require_derivatives(term.name, term.function, density.examples(term, thetas, latents))
    if findings.dropped:
        note = f"{_named(findings.dropped)} adds to or sets an index past the end of an array"
        notes[f"{note}, which JAX drops; indices count from 0"] = None
    return Caution.GUARDED if findings.singular else Caution.NONE


def moving_limit(bound: Bound, theta: np.ndarray, traces: Traces) -> str | None:
    """A note for a fit that failed, if near its start θ decides which latents are possible."""
    if bound.written.is_ours or bound.written.states is not None:
        return None
    density, latents = Density(bound.written, traces), _somewhere(bound, len(_FAR_AND_NEAR))
    for values, space in zip(latents, bound.latent_spaces, strict=True):
        values[..., space.continuous] = _FAR_AND_NEAR[:, None, None]
    hidden = _hidden(density, theta + np.array([[0], [-1], [1]]), latents)
    if hidden is None or np.isfinite(hidden).all():
        return None
    return (
        f"{_named(density.findings.switched)} has a limit on the latents that depends on a "
        "parameter, which no method here can follow; make the latent a share of its range"
    )


def _require_derivatives(name: str, function: Callable[..., PyTree], examples: tuple) -> None:
    def value(point: tuple, row: PyTree) -> PyTree:
        return 1.0 * function(*point, row)

    def derivatives(point: tuple, row: PyTree) -> PyTree:
        return jax.jvp(jax.value_and_grad(partial(value, row=row)), (point,), (point,))

    def forward(point: tuple, row: PyTree) -> PyTree:
        return jax.jvp(partial(value, row=row), (point,), (point,))

    try:
        for needed in (forward, derivatives):
            jax.jit(needed).lower(examples[:2], examples[2])
    except (TypeError, ValueError, NotImplementedError) as error:
        raise Unfittable(
            f"{name} must have forward and reverse derivatives, which JAX cannot take of it "
            f"({str(error).splitlines()[0]}). In place of a custom_vjp, such as odeint, or of a "
            "while loop, take a fixed number of steps in jax.lax.scan, or write a custom_jvp"
        ) from error


def _differs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return ~np.isclose(first, second, _ROUNDING, _SAME_VALUE, equal_nan=True)


def _out_of_range(functions: set[str], value: str) -> Unfittable:
    return Unfittable(
        f"{_named(functions)} reads an index past the end of an array, which JAX would take as "
        f"{value}; indices count from 0, so subtract 1 from codes that count from 1"
    )


def examine(
    evidence: Evidence, bound: Bound, theta: np.ndarray, has_failed: bool, traces: Traces
) -> Caution:
    """What a new fit should give up, if anything, by the evidence at the estimate `theta`.
    Of a run that has failed, only the causes that the user can mend are looked for.

    Raises:
        Unfittable: if no fit can be trusted.
    """
    density, random = Density(bound.written, traces), np.random.default_rng(evidence.key)
    directions = _directions(evidence.problem.space, np.nan_to_num(evidence.cov), random)
    steps = np.outer([0, *(sign * step for step in _STEPS for sign in (-1, 1))], directions[0])
    if bound.written.states is None:
        u, claimed, slopes = _witnessed(evidence, theta, directions[0], random)
        latents, spare = _as_written(evidence.problem, bound, u)
        evaluate = partial(density.at, latents=latents)
        claimed -= spare
    else:
        claimed, slopes = _summed(evidence, theta, directions[0])
        evaluate = partial(density.summed)
    values = evaluate(theta + steps[:3])
    if density.findings.clamped and _differs(evaluate(theta[None], altered=True), values[:1]).any():
        raise _out_of_range(density.findings.clamped, "the last")
    may_have_corners = bound.written.states is None and not bound.written.is_ours
    if may_have_corners and (evidence.is_kinked or not has_failed):
        _refuse_moving_corners(density, theta, directions, latents)
    if has_failed:
        return Caution.NONE

    cause = None
    if _differs(values[0], claimed).any():
        cause = f"its value is {values[0].ravel()[0]:.6g}, and theirs {claimed.ravel()[0]:.6g}"
    elif not _has_slope(values, slopes, _STEPS[0]):
        values = evaluate(theta + steps[[0, 3, 4]])
        if not _has_slope(values, slopes, _STEPS[1]):
            cause = "its derivative is not the slope of its values"
    if may_have_corners:
        if not cause and getattr(evidence.problem, "separable", False):
            cause = None if _is_separable(density, theta, latents[0], random) else "they interact"
        if not cause and evidence.e_step.sampler.geometry(evidence.state) is not None:
            scales = np.diag(evidence.cov)[evidence.problem.space.edges.any(1)]
            has_corners = _has_corners(density, bound, theta, latents, scales.max(initial=0))
            return Caution.STILL if has_corners else Caution.NONE
    if cause and Caution.PLAIN in evidence.problem.caution:
        evaluate(np.stack([theta, theta]), wary=True)
        names = density.findings.ruled or [term.name for term in bound.written.terms]
        raise Unfittable(
            f"the compiled kernels disagree with {_named(names)} as written, even with no "
            f"shortcut: {cause}; look for stop_gradient, a wrong derivative rule, or a value that "
            "changes from call to call"
        )
    return Caution.PLAIN if cause else Caution.NONE


def _directions(space: Space, cov: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(directions, P): each is one standard error long in every principal direction."""
    sizes = np.sqrt(np.diag(cov).clip(0))
    variances, axes = np.linalg.eigh(
        np.nan_to_num(cov / np.outer(sizes, sizes), posinf=0, neginf=0)
    )
    signs = random.choice([-1, 1], (_DIRECTIONS, len(cov)))
    directions = signs * np.sqrt(variances.clip(0)) @ axes.T * sizes
    return np.where(space.edges.any(1), directions.clip(-_LONGEST_STEP, _LONGEST_STEP), directions)


def _witnessed(
    evidence: Evidence, theta: np.ndarray, direction: np.ndarray, random: np.random.Generator
) -> tuple[Latents, np.ndarray, np.ndarray]:
    """Draws, with the kernels' value and slope at each.

    Each unit's draws are shuffled after the kernels saw them. The sums over units are then right
    only if the units are independent, as the kernels take them to be.
    """
    e_step, problem, state, key, *_, run = evidence
    quantiles = random.random((problem.units, kernels.witnessed_draws(problem)))
    here = e_step, problem, theta, state
    u, values, slopes = run(kernels.witness, *here, ~key, quantiles, direction)
    order = random.random(values.shape).argsort(1)
    u = tuple(np.take_along_axis(term, order[None], 2) for term in u)
    values, slopes = (np.take_along_axis(each, order, 1).sum(0) for each in (values, slopes))
    return u, values, slopes


def _summed(
    evidence: Evidence, theta: np.ndarray, direction: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood and its slope, from the kernel that sums over a chain's states."""
    e_step, problem, state, key, *_, run = evidence
    draws = np.array(e_step.sampler.width(problem))
    (moments, _), _ = run(kernels.measure, e_step, problem, theta, state, key, np.array(0), draws)
    moving = direction != 0
    return moments.loglik, moments.score[moving] @ direction[moving]


def _as_written(problem: Problem, bound: Bound, u: Latents) -> tuple[list[np.ndarray], np.ndarray]:
    """The real levels' latents, and the log-density of the spare levels that fill out a shape."""
    latents, spare = [], np.zeros(u[0].shape[-1])
    terms = zip(problem.as_written(u), bound.latent_spaces, bound.written.levels, strict=True)
    for values, space, levels in terms:
        latents.append(values[None, :, :levels])
        reals, (_, low, high) = values[:, levels:, space.continuous], space.integers
        spare -= (reals**2 + np.log(2 * np.pi)).sum((1, 2)) / 2
        spare -= reals.shape[1] * np.log(high - low + 1).sum()
    return latents, spare


def _has_slope(values: np.ndarray, slopes: np.ndarray, step: float) -> bool:
    """Whether each slope lies between the differences on either side, as it does at a corner too.
    The `values` are at the estimate, a step back and a step on."""
    back, on = (values[0] - values[1]) / step, (values[2] - values[0]) / step
    slack = _SAME_SLOPE + _SAME_SHARE * abs(slopes)
    between = (np.minimum(back, on) - slack <= slopes) & (slopes <= np.maximum(back, on) + slack)
    return bool((between | ~np.isfinite(back + on)).all())


def _hidden(density: Density, thetas: np.ndarray, latents: list[np.ndarray]) -> np.ndarray | None:
    """(points but the first, draws): the part of the density that derivatives at the first point
    cannot see, since a branch goes another way there. None if none does."""
    density.findings.switched.clear()
    values = density.at(thetas, latents)
    if not density.findings.switched:
        return None
    continued = density.at(thetas, latents, frozen=True)
    return np.where(np.isfinite(continued) & ~np.isnan(values), values - continued, 0)[1:]


def _passes(limit: float, values: np.ndarray) -> bool:
    """Whether a mean over the draws, on the last axis, is clearly further from 0 than this."""
    error = values.std(-1, ddof=1) / np.sqrt(values.shape[-1])
    return bool(np.isinf(values).any() or (abs(values.mean(-1)) - _CLEAR * error > limit).any())


def _refuse_moving_corners(
    density: Density, theta: np.ndarray, directions: np.ndarray, latents: list[np.ndarray]
) -> None:
    steps = _REACH * np.vstack([0 * theta, directions, -directions])
    if (hidden := _hidden(density, theta + steps, latents)) is None:
        return
    on, back = np.split(hidden, 2)
    jumps = np.isinf(hidden).any() or _passes(_HIDDEN_SLOPE, (on - back) / (2 * _REACH))
    if jumps or _passes(_HIDDEN_SHARE, ((on + back) / _REACH**2).mean(0)):
        raise Unfittable(
            f"{_named(density.findings.switched)} has a {'jump' if jumps else 'corner'} in the "
            "latents whose place depends on a parameter, which derivatives cannot see; make the "
            "latent the distance from that place, or smooth the density there"
        )


def _has_corners(
    density: Density, bound: Bound, theta: np.ndarray, latents: list[np.ndarray], variance: float
) -> bool:
    """In the latents. Those that follow θ would cross them unseen.

    `variance` is the greatest of a parameter on a log or logit scale. Where that is large, one
    standard error stretches the latents so far that even a corner in their tails matters.
    """
    shares = _hidden_curvature(density, bound, theta, latents)
    if shares is not None and _passes(_HIDDEN_CURVATURE, shares):
        return True
    if not variance > _VAGUE:
        return False
    stretched = []
    for values, space in zip(latents, bound.latent_spaces, strict=True):
        deviations = values - values.mean(1, keepdims=True)
        stretched.append(values + deviations * space.continuous)
    shares = _hidden_curvature(density, bound, theta, stretched)
    return shares is not None and bool(abs(shares).mean() * variance > _HIDDEN_SHARE)


def _hidden_curvature(
    density: Density, bound: Bound, theta: np.ndarray, latents: list[np.ndarray]
) -> np.ndarray | None:
    """At each draw, the share of the latents' curvature that lies in corners near it."""
    points, squares = [], 0.0
    for values, space in zip(latents, bound.latent_spaces, strict=True):
        step = _NEIGHBOUR * (np.roll(values, 1, 1) - values) * space.continuous
        points.append(np.concatenate([values, values + step, values - step]))
        # Two draws differ by a variance of 2 in each whitened latent.
        squares += 2 * _NEIGHBOUR**2 * values.shape[2] * space.continuous.sum()
    hidden = _hidden(density, theta[None], points)
    return None if hidden is None else hidden.sum(0) / squares


def _is_separable(
    density: Density, theta: np.ndarray, latents: np.ndarray, random: np.random.Generator
) -> bool:
    """If so, two draws that swap some of their latents have the same total as before."""
    others, swapped = np.roll(latents, 1, 1), random.random(latents.shape) < 0.5
    mixed = np.where(swapped, others, latents), np.where(swapped, latents, others)
    values = density.at(theta[None], [np.concatenate([latents, others, *mixed])])
    return not _differs(values[:2].sum(0), values[2:].sum(0)).any()
