"""Turning the final states of a batch into the figures that results hold."""

from typing import Any, NamedTuple

import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.engine.loop import Ending, Row, State
from mcem_jax.inference.mcse import em_noise
from mcem_jax.kernels.louis import Moments
from mcem_jax.model.problem import Problem
from mcem_jax.parts.method import Method
from mcem_jax.parts.report import Report
from mcem_jax.results.record import Record
from mcem_jax.status import Status

# The share of a standard error below which rounding, not sampling, sets the error.
_ROUNDING = {"float32": 2e-5, "float64": 1e-7}
_ON_THE_RIDGE = 0.1  # of the greatest part in a direction with no information
_LAST_STEPS = 3  # over which an element's pace is taken, as a share of its longest step
_SLOWED = 0.5  # an element with under this share of the greatest pace is not the one that runs off


class Outcome(NamedTuple):
    """What a result needs of a run."""

    status: Array  # as the run ended, before the checks of `loop.finish`
    estimate: Array
    iterations: Array
    report: Report | None
    ending: Ending

    @classmethod
    def of(cls, state: State, ending: Ending) -> "Outcome":
        return cls(state.status, state.estimate, state.iteration, state.report, ending)

    @classmethod
    def unfinished(
        cls,
        method: Method,
        problem: Problem,
        theta: Array,
        state: State | None,
        params: Array,
        status: Status | None,
    ) -> "Outcome":
        """Of a run that had to be left with a program still going: its last `params` alone."""
        code, zero = np.array(int(status or Status.MAX_SECONDS)), np.array(0)
        report = Report.blank(theta, len(params)) if method.update.reports else None
        moments = None if report or not method.sampler.has_draws else Moments.zeros(theta)
        estimate, count = (theta, zero) if state is None else (state.estimate, state.iteration)
        jacobian, exact = np.full((len(params), len(theta)), np.nan), np.zeros(len(params), bool)
        ending = Ending(
            params, jacobian, code, np.nan * zero, moments, zero, estimate, exact, 0.0 * zero
        )
        return cls(code, estimate, count, report, ending)


class Path:
    """The rows of every replicate's trace, gathered as they come."""

    def __init__(self) -> None:
        self.owners: list[np.ndarray] = []
        self.rows: list[Row] = []

    def begin(self, index: np.ndarray, starts: np.ndarray) -> None:
        no = np.zeros(len(index), bool)
        self.owners.append(index)
        self.rows.append(Row(starts, 0 * index, np.full(len(index), np.nan), no, no, no))

    def extend(self, index: np.ndarray, counts: np.ndarray, rows: Row) -> None:
        """Add the first `counts` rows of each of these replicates."""
        new = np.arange(rows.draws.shape[1]) < counts[:, None]
        self.rows.append(Row._make(column[new] for column in rows))
        self.owners.append(np.repeat(index, counts))

    def columns(self, estimates: np.ndarray, iterations: np.ndarray) -> dict[str, np.ndarray]:
        owners = np.concatenate(self.owners)
        order, counts = np.argsort(owners, kind="stable"), iterations + 1
        rank = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
        order = order[rank < counts[owners[order]]]
        rows = Row._make(np.concatenate(parts)[order] for parts in zip(*self.rows, strict=True))
        # A point that the next iteration refused was never the estimate: show the one before it.
        stood = ~np.append(rows.refused[1:], False)
        stood[np.cumsum(counts) - counts] = True
        params = rows.params[np.maximum.accumulate(np.where(stood, np.arange(len(stood)), 0))]
        params[np.cumsum(counts) - 1] = estimates
        return {
            "trace_params": params,
            "trace_draws": rows.draws,
            "trace_mcse": rows.mcse,
            "trace_restarted": rows.restarted,
            "trace_reused": rows.reused,
        }


def _natural(jacobian: np.ndarray, cov: np.ndarray) -> np.ndarray:
    return jacobian @ cov @ jacobian.mT


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=1, axis2=2)


def record(method: Method, problem: Problem, outcome: Outcome, path: Path) -> Record:
    """All that the run itself found. `assessed` adds the rest for an EM-type update."""
    sampler, space = method.sampler, problem.space
    end = outcome.ending
    count, elements = end.params.shape
    unknown = np.full(count, np.nan)
    fields: dict[str, Any] = {
        "status": outcome.status,
        "params": end.params,
        "free": end.free,
        "standardised": np.full(count, problem.scaling is not None),
        "free_cov": np.full((count, space.size, space.size), np.nan),
        "cov": np.full((count, elements, elements), np.nan),
        "mc_cov": np.full((count, elements, elements), np.nan),
        "mcse": np.full((count, elements), np.nan),
        "loglik": np.array(end.loglik),
        "loglik_mcse": np.where(np.isnan(end.loglik), np.nan, 0),
        "iterations": outcome.iterations,
        "suspect": np.zeros(count, int),
        "starts_disagree": np.zeros(count, bool),
        "ridge": np.zeros((count, elements), bool),
        "sampler": np.full(count, type(sampler).__name__),
        "float32": np.full(count, sampler.precision == "float32"),
        "chains": np.full(count, sampler.chains),
        **dict.fromkeys(("newton_distance", "ess", "rhat", "missing_information"), unknown),
        **path.columns(end.params, outcome.iterations),
    }
    if (report := outcome.report) is None:
        return Record(fields)

    found, at_edge = report.figures, ~end.jacobian.any(2)
    for coordinate, element in enumerate(space.owners):
        if space.owns_edge[coordinate]:
            at_edge[:, element] |= found.pinned[:, coordinate] != 0
    valid = report.definite & ~np.isin(outcome.status, (Status.DIVERGED, Status.UNIDENTIFIED))
    at_edge &= ~end.exact & ~np.isnan(end.params)
    known = np.where(valid[:, None] & ~at_edge | end.exact, 1.0, np.nan)
    noise = found.noise + found.cov * _ROUNDING[sampler.precision] ** 2
    mc_cov = _natural(end.jacobian, noise)
    ratios = np.linalg.eigvals(np.nan_to_num(found.cov @ found.missing, posinf=0, neginf=0))
    blame = np.nan_to_num(found.blame)
    fields.update(
        free_cov=np.where(valid[:, None, None], found.cov, np.nan),
        cov=_natural(end.jacobian, found.cov) * known[:, None] * known[..., None],
        mcse=np.where(at_edge, 0, np.sqrt(_diagonal(mc_cov)) * known),
        mc_cov=mc_cov,
        penalty=end.penalty,
        slope=found.slope,
        slope_variance=found.slope_variance,
        suspect=_suspects(space.bounds, blame, Record(fields)),
        ridge=blame > _ON_THE_RIDGE * blame.max(1, keepdims=True),
        newton_distance=np.where(valid, report.distance, np.nan),
        ess=found.ess,
        rhat=report.rhat,
        missing_information=1 - 1 / (1 + np.maximum(ratios.real.max(1), 0)),
    )
    if sampler.normalised and problem.closed.loglik is None:
        rounding = np.finfo(sampler.precision).eps * found.loglik
        sampled = np.where(report.draws > 0, 1, np.nan)
        fields["loglik"] = (found.loglik - end.penalty) * sampled
        fields["loglik_mcse"] = np.sqrt(found.loglik_variance + rounding**2) * sampled
    return Record(fields)


def _suspects(bounds: np.ndarray, blame: np.ndarray, run: Record) -> np.ndarray:
    """The element most at fault in each replicate.

    Beside an element that runs off, others lose their information too. It alone keeps its pace.
    """
    suspects = blame.argmax(1)
    for at in np.flatnonzero((run["status"] == Status.DIVERGED) & (run["iterations"] > 1)):
        path = run.take([at])["trace_params"]
        above = np.where(np.isfinite(bounds[0]), path - bounds[0], 1)
        below = np.where(np.isfinite(bounds[1]), bounds[1] - path, 1)
        unbounded = np.where(np.isfinite(bounds).any(0), np.log(above / below), path)
        steps = np.nan_to_num(np.diff(unbounded, axis=0), posinf=0, neginf=0)
        pace = abs(steps[-_LAST_STEPS:].mean(0)) / (abs(steps).max(0) + 1e-300)
        pace *= blame[at] > _ON_THE_RIDGE * blame[at].max()
        if pace[suspects[at]] < _SLOWED * pace.max():
            suspects[at] = pace.argmax()
    return suspects


def assessed(method: Method, run: Record, ending: Ending, errors: Record) -> Record:
    """The record of an EM-type run, with `errors` from the default method's sums at its end."""
    taken = ("cov", "free_cov", "loglik", "loglik_mcse", "newton_distance", "suspect", "ridge")
    fields = run | {name: errors[name] for name in (*taken, "float32", "chains", "evidence")}
    singular = np.isnan(errors["free_cov"]).any((1, 2))
    fields["status"] = np.where(
        singular & (run["status"] == Status.CONVERGED), Status.UNIDENTIFIED, run["status"]
    )
    if (moments := ending.moments) is None:
        return Record(fields | {name: np.zeros_like(run[name]) for name in ("mcse", "mc_cov")})

    def inverse(matrices: np.ndarray) -> np.ndarray:
        matrices = np.nan_to_num(matrices, posinf=0, neginf=0)
        scale = 1 / np.sqrt(np.maximum(np.abs(_diagonal(matrices)), 1e-300))
        scales = scale[:, None] * scale[..., None]
        return np.linalg.pinv(matrices * scales, hermitian=True) * scales

    spread = inverse(moments.batches.mean(1) + moments.missing)
    # Away from a maximum there is no pull toward one, and errors simply add up.
    pull = spread @ inverse(errors["free_cov"])
    kick = spread @ moments.noise @ spread * np.asarray(ending.draws)[:, None, None]
    draws, reused = run.padded("trace_draws"), run.padded("trace_reused")
    noise = em_noise(method.update, pull, kick, draws, reused)
    per_draw = _diagonal(spread @ moments.missing @ spread) / _diagonal(kick)
    rates = np.linalg.eigvals(np.nan_to_num(pull, posinf=0, neginf=0)).real.min(1)
    return Record(
        fields
        | {
            "mc_cov": (mc_cov := _natural(np.asarray(ending.jacobian), noise)),
            "mcse": np.sqrt(_diagonal(mc_cov)),
            "ess": per_draw.min(1) * draws[np.arange(len(draws)), run["iterations"] - 1],
            "missing_information": np.where(singular, np.nan, np.clip(1 - rates, 0, 1)),
        }
    )
