"""Turning the final states of a batch into the figures that results hold."""

from typing import Any

import numpy as np

from mcem_jax.core.method import Method
from mcem_jax.engine.loop import ROUND, Ending, Row, State
from mcem_jax.inference.mcse import em_noise
from mcem_jax.model.problem import Problem
from mcem_jax.results.record import Record
from mcem_jax.status import Status

# The share of a standard error below which rounding, not sampling, sets the error.
_ROUNDING = {"float32": 2e-5, "float64": 1e-7}


class Path:
    """The rows of every replicate's trace, gathered round by round."""

    def __init__(self, starts: np.ndarray) -> None:
        count = len(starts)
        no = np.zeros(count, bool)
        first: Any = (starts, np.zeros(count, int), np.full(count, np.nan), no, no, no)
        self.owners, self.rows = [np.arange(count)], [Row(*first)]

    def extend(self, index: np.ndarray, counts: np.ndarray, rows: Any) -> None:
        new = np.arange(ROUND) < counts[:, None]
        self.owners.append(np.repeat(index, counts))
        self.rows.append(Row._make(column[new] for column in rows))

    def columns(self, estimates: np.ndarray) -> dict[str, np.ndarray]:
        owners = np.concatenate(self.owners)
        order = np.argsort(owners, kind="stable")
        rows: Any = Row._make(
            np.concatenate(parts)[order] for parts in zip(*self.rows, strict=True)
        )
        # A point that the next iteration refused was never the estimate: show the one before it.
        counts = np.bincount(owners)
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


def record(method: Method, problem: Problem, state: State, ending: Ending, path: Path) -> Record:
    """All that the run itself found. `assessed` adds the rest for an EM-type update."""
    sampler, space = method.sampler, problem.space
    end: Any = ending
    count, elements = end.params.shape
    unknown = np.full(count, np.nan)
    fields: dict[str, Any] = {
        "status": end.status,
        "params": end.params,
        "free": state.estimate,
        "free_cov": np.full((count, space.size, space.size), np.nan),
        "cov": np.full((count, elements, elements), np.nan),
        "mcse": np.full((count, elements), np.nan),
        "loglik": np.array(end.loglik),
        "loglik_mcse": np.where(np.isnan(end.loglik), np.nan, 0),
        "iterations": state.iteration,
        "suspect": np.zeros(count, int),
        "sampler": np.full(count, type(sampler).__name__),
        "float32": np.full(count, sampler.precision == "float32"),
        "chains": np.full(count, sampler.chains),
        **dict.fromkeys(("newton_distance", "ess", "rhat", "missing_information"), unknown),
        **path.columns(end.params),
    }
    report: Any = state.report
    if report is None:
        return Record(fields)

    at_edge = ~end.jacobian.any(2)
    for coordinate, element in enumerate(space.owners):
        if space.owns_edge[coordinate]:
            at_edge[:, element] |= report.pinned[:, coordinate] != 0
    valid = report.definite & ~np.isin(end.status, (Status.DIVERGED, Status.UNIDENTIFIED))
    known = np.where(valid[:, None] & ~at_edge, 1.0, np.nan)
    noise = report.noise + report.cov * _ROUNDING[sampler.precision] ** 2
    mcse = np.sqrt(_diagonal(_natural(end.jacobian, noise)))
    ratios = np.linalg.eigvals(np.nan_to_num(report.cov @ report.missing, posinf=0, neginf=0))
    fields.update(
        free_cov=np.where(valid[:, None, None], report.cov, np.nan),
        cov=_natural(end.jacobian, report.cov) * known[:, None] * known[..., None],
        mcse=np.where(at_edge, 0, mcse * known),
        suspect=space.owners[report.suspect],
        newton_distance=np.where(valid, report.distance, np.nan),
        ess=report.ess,
        rhat=report.rhat,
        missing_information=1 - 1 / (1 + np.maximum(ratios.real.max(1), 0)),
    )
    if sampler.normalised and problem.closed.loglik is None:
        rounding = np.finfo(sampler.precision).eps * report.loglik
        sampled = np.where(report.draws > 0, 1, np.nan)
        fields["loglik"] = report.loglik * sampled
        fields["loglik_mcse"] = np.sqrt(report.loglik_variance + rounding**2) * sampled
    return Record(fields)


def assessed(method: Method, run: Record, ending: Ending, errors: Record) -> Record:
    """The record of an EM-type run, with `errors` from the default method's sums at its end."""
    taken = ("cov", "free_cov", "loglik", "loglik_mcse", "newton_distance", "suspect")
    fields = run | {name: errors[name] for name in (*taken, "float32", "chains")}
    singular = np.isnan(errors["free_cov"]).any((1, 2))
    fields["status"] = np.where(
        singular & (run["status"] == Status.CONVERGED), Status.UNIDENTIFIED, run["status"]
    )
    moments: Any = ending.moments
    if moments is None:
        return Record(fields | {"mcse": np.zeros_like(run["mcse"])})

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
            "mcse": np.sqrt(_diagonal(_natural(np.asarray(ending.jacobian), noise))),
            "ess": per_draw.min(1) * draws[np.arange(len(draws)), run["iterations"] - 1],
            "missing_information": np.where(singular, np.nan, np.clip(1 - rates, 0, 1)),
        }
    )
