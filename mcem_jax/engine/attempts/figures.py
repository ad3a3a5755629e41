"""Turning the final states of a batch into the figures that results hold."""

import numpy as np

from mcem_jax.arrays import TINY, Array, Columns, Params, stack, total
from mcem_jax.engine.driver.ending import Ending, Outcome
from mcem_jax.engine.driver.loop import TraceRow
from mcem_jax.inference.mcse import em_noise
from mcem_jax.kernels.louis import Moments
from mcem_jax.model.problems.problem import Problem
from mcem_jax.parts.method import Method
from mcem_jax.parts.report import Report
from mcem_jax.parts.traits import Traits
from mcem_jax.results.record import Record
from mcem_jax.status import Status

# The share of a standard error below which rounding, not sampling, sets the error.
_ROUNDING = {"float32": 1e-5, "float64": 1e-7}
_ON_THE_RIDGE = 0.1  # of the greatest part in a direction with no information
_LAST_STEPS = 3  # over which an element's pace is taken, as a share of its longest step
_SLOWED = 0.5  # an element with under this share of the greatest pace is not the one that runs off
_SMALL = 3  # columns, up to which a product of matrices is quicker term by term


# What an EM-type run takes from its assessment.
_ASSESSED = (
    "cov",
    "free_cov",
    "loglik",
    "loglik_mcse",
    "newton_distance",
    "suspect",
    "ridge",
    "float32",
    "chains",
    "evidence",
)
# The fields that only the engine reads, and that no result keeps.
WORKING = (
    "penalty",
    "slope",
    "slope_variance",
    "kinked",
    "erratic",
    "evidence",
    "complete_cov",
    "step_noise",
    "efficiency",
)


def _product(left: Array, right: Array) -> np.ndarray:
    """For each replicate. `@` would call a library for each, which only a large matrix repays."""
    columns = range(left.shape[-1])
    if len(columns) > _SMALL:
        return np.asarray(left @ right)
    # With the replicates side by side in memory, NumPy's inner loops run over them and are long.
    left, right = np.asfortranarray(left), np.asfortranarray(right)
    return np.asarray(total(left[:, :, j, None] * right[:, None, j] for j in columns))


def _natural(jacobian: Array, cov: Array) -> np.ndarray:
    return _product(_product(jacobian, cov), jacobian.mT)


def _greatest_eigenvalue(matrices: np.ndarray) -> np.ndarray:
    """Its real part. For 2 by 2 matrices it is a root of a quadratic."""
    if matrices.shape[-1] != 2:
        return np.linalg.eigvals(matrices).real.max(1)
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    discriminant = ((a - d) / 2) ** 2 + b * c
    return (a + d) / 2 + np.sqrt(discriminant.clip(0))


def _diagonal(matrices: Array) -> np.ndarray:
    return np.diagonal(matrices, axis1=1, axis2=2)


def _inverse(matrices: Array) -> np.ndarray:
    """Of symmetric matrices, each first scaled to free it of units."""
    matrices = _finite(matrices)
    scale = 1 / np.sqrt(np.maximum(np.abs(_diagonal(matrices)), TINY))
    scales = scale[:, None] * scale[..., None]
    return np.linalg.pinv(matrices * scales, hermitian=True) * scales


def _finite(values: Array) -> np.ndarray:
    return np.nan_to_num(values, posinf=0, neginf=0)


def record(sampler: Traits, problem: Problem, outcome: Outcome, traces: Columns) -> Record:
    """All that the run itself found. `assessed` adds the rest for an EM-type update."""
    size, end = problem.space.size, outcome.ending
    count, elements = end.params.shape
    fields = {
        "status": outcome.status,
        "params": end.params,
        "free": end.free,
        "free_cov": np.full((count, size, size), np.nan),
        "free_mc_cov": np.full((count, size, size), np.nan),
        "jacobian": end.jacobian,
        "cov": np.full((count, elements, elements), np.nan),
        "mc_cov": np.full((count, elements, elements), np.nan),
        "mcse": np.full((count, elements), np.nan),
        "loglik": np.array(end.loglik),
        "loglik_mcse": np.where(np.isnan(end.loglik), np.nan, 0),
        "penalty": end.penalty,
        "iterations": outcome.iterations,
        "suspect": np.zeros(count, int),
        "starts_disagree": np.zeros(count, bool),
        "ridge": np.zeros((count, elements), bool),
        "sampler": np.full(count, sampler._name),
        "float32": np.full(count, sampler.precision == "float32"),
        "chains": np.full(count, sampler.chains),
    }
    for name in ("newton_distance", "ess", "rhat", "missing_information"):
        fields[name] = np.full(count, np.nan)
    if problem.space.linear_edges.any():
        fields["cov_on_edges"] = fields["cov"].copy()
    run = Record.of(fields | traces)
    if outcome.report is not None:
        return Record.of(run | _of_newton_steps(sampler, problem, run, outcome.report, end))
    if end.moments is not None:
        return Record.of(run | _of_em_steps(end.moments, end))
    return run


def blank(method: Method, problem: Problem, count: int, status: Status) -> Record:
    """Of replicates that were never run. It takes no program."""
    theta = np.full(problem.space.size, np.nan)
    params = np.full(problem.space.bounds.shape[1], np.nan)
    traces = TraceRow.of_starts(params[:, None]).as_fields()
    outcome = Outcome.unfinished(method, theta, params, 0, status)
    return record(method.sampler, problem, stack([outcome]), traces).take(np.zeros(count, int))


def _of_newton_steps(
    sampler: Traits, problem: Problem, run: Record, report: Report, end: Ending
) -> Params:
    space, found = problem.space, report.figures
    at_edge = np.all(end.jacobian == 0, axis=2) | end.gone
    for coordinate, element in enumerate(space.owners):
        if space.owns_edge[coordinate]:
            at_edge[:, element] |= found.pinned[:, coordinate] != 0
    at_edge &= ~end.exact & ~np.isnan(end.params)
    valid = report.definite & ~np.isin(run["status"], (Status.DIVERGED, Status.UNIDENTIFIED))
    known = np.where((valid[:, None] & ~at_edge) | end.exact, 1.0, np.nan)
    noise = found.noise + found.cov * _ROUNDING[sampler.precision] ** 2
    is_sampled = not sampler._is_exact
    mc_cov = _natural(end.jacobian, noise * is_sampled)
    if problem.restriction is not None and problem.restriction.is_orthogonal:
        found = found._replace(cov=_apart(np.asarray(found.cov), problem.restriction.variances))
    missing_to_observed = _greatest_eigenvalue(_finite(_product(found.cov, found.missing)))
    fault_shares = np.nan_to_num(found.fault_shares)
    cov = _natural(end.jacobian, found.cov)
    sampled = np.where(report.draws > 0, 1, np.nan)
    fields: Params = {
        "free_cov": np.where(valid[:, None, None], found.cov, np.nan),
        "cov": cov * known[:, None] * known[..., None],
        "mcse": np.where(at_edge, 0, np.sqrt(_diagonal(mc_cov)) * known),
        "mc_cov": mc_cov,
        "free_mc_cov": noise * is_sampled,
        "slope": found.slope,
        "slope_variance": found.slope_variance,
        "suspect": _suspects(space.bounds, fault_shares, run),
        "ridge": fault_shares > _ON_THE_RIDGE * fault_shares.max(1, keepdims=True),
        "newton_distance": np.where(valid, report.distance, np.nan),
        "ess": np.where(is_sampled, found.ess, np.nan),
        "rhat": report.rhat * sampled,
        "missing_information": (1 - 1 / (1 + np.maximum(missing_to_observed, 0))) * sampled,
    }
    if space.linear_edges.any():  # elements that have gone may still have sums that have not
        fields["cov_on_edges"] = np.where(valid[:, None, None], cov, np.nan)
    if sampler.normalised and problem.closed.loglik is None:
        rounding = np.finfo(sampler.precision).eps * found.loglik
        fields["loglik"] = (found.loglik - end.penalty) * sampled
        fields["loglik_mcse"] = np.sqrt(found.loglik_variance + rounding**2) * sampled * is_sampled
    return fields


def _apart(cov: np.ndarray, variances: tuple[int, ...]) -> np.ndarray:
    """REML's covariance: of the variances, and apart from it of the coefficients given them."""
    is_variance = np.isin(np.arange(cov.shape[1]), variances)
    own = cov * (is_variance & is_variance[:, None])
    joining = cov[:, ~is_variance][:, :, is_variance]
    explained = joining @ _inverse(cov[:, is_variance][:, :, is_variance]) @ joining.mT
    coefficients = np.ix_(np.ones(len(cov), bool), ~is_variance, ~is_variance)
    own[coefficients] = cov[coefficients] - explained
    return own


def _suspects(bounds: np.ndarray, fault_shares: np.ndarray, run: Record) -> np.ndarray:
    """The element most at fault in each replicate.

    Beside an element that runs off, others lose their information too. It alone keeps its pace.
    """
    suspects = fault_shares.argmax(1)
    for at in np.flatnonzero((run["status"] == Status.DIVERGED) & (run["iterations"] > 1)):
        path = run.take([at])["trace_params"]
        above = np.where(np.isfinite(bounds[0]), path - bounds[0], 1)
        below = np.where(np.isfinite(bounds[1]), bounds[1] - path, 1)
        unbounded = np.where(np.isfinite(bounds).any(0), np.log(above / below), path)
        steps = _finite(np.diff(unbounded, axis=0))
        pace = abs(steps[-_LAST_STEPS:].mean(0)) / (abs(steps).max(0) + TINY)
        pace *= fault_shares[at] > _ON_THE_RIDGE * fault_shares[at].max()
        if pace[suspects[at]] < _SLOWED * pace.max():
            suspects[at] = pace.argmax()
    return suspects


def _of_em_steps(moments: Moments, end: Ending) -> Params:
    """What `assessed` needs of the last sample."""
    complete_cov = _inverse(moments.batches.mean(1) + moments.missing)
    # The Monte Carlo covariance of an EM step, times its draws.
    step_noise = complete_cov @ moments.noise @ complete_cov * end.draws[:, None, None]
    if_independent = _diagonal(complete_cov @ moments.missing @ complete_cov)
    return {
        "complete_cov": complete_cov,
        "step_noise": step_noise,
        "efficiency": (if_independent / _diagonal(step_noise)).min(1),
    }


def assessed(method: Method, run: Record, errors: Record) -> Record:
    """The record of an EM-type run, with `errors` from the default method's sums at its end."""
    found = Record(run | {name: errors[name] for name in _ASSESSED})
    singular = np.isnan(errors["free_cov"]).any((1, 2))
    has_no_maximum = singular & (run["status"] == Status.CONVERGED)
    found["status"] = np.where(has_no_maximum, Status.UNIDENTIFIED, run["status"])
    if not method.sampler.has_draws:
        noiseless = ("mcse", "mc_cov", "free_mc_cov")
        return Record(found | {name: np.zeros_like(run[name]) for name in noiseless})

    # Away from a maximum there is no pull toward one, and errors simply add up.
    pull = run["complete_cov"] @ _inverse(errors["free_cov"])
    draws, reused = run.padded("trace_draws"), run.padded("trace_reused")
    noise = em_noise(method.update, pull, run["step_noise"], draws, reused)
    slowest_rate = np.linalg.eigvals(_finite(pull)).real.min(1)
    found["free_mc_cov"] = noise
    found["mc_cov"] = _natural(run["jacobian"], noise)
    found["mcse"] = np.sqrt(_diagonal(found["mc_cov"]))
    found["ess"] = run["efficiency"] * run["trace_draws"][run.firsts + run["iterations"]]
    found["missing_information"] = np.where(singular, np.nan, np.clip(1 - slowest_rate, 0, 1))
    return found
