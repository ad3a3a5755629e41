"""Models with many parameters, standard errors included. Arguments, if any, name the cases.

The errors are the worst estimate's in SEs and the worst SE's, against quadrature.
"""

import multiprocessing
import tempfile
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import mcem_jax as mc
from benchmarks.measure import Measured, compare, peer, run_r, timed
from tests import oracles, zoo
from tests.wide import exact

TIME_OUT, SIMULATED = 600, 1  # seconds; data sets, each with 160 intervals


def _flat(fields: dict[str, np.ndarray]) -> np.ndarray:
    return np.hstack([np.ravel(value) for value in fields.values()])


def _errors(values: np.ndarray, se: np.ndarray, best: np.ndarray, errors: np.ndarray) -> str:
    return f"{abs((values - best) / errors).max():.4f}, {abs(se / errors - 1).max():.2%}"


def _judged(model: Any, data: Any, slope: Any) -> Measured:
    found = timed(lambda: mc.fit(model, data), 3)
    values, se = _flat(found.result.params), _flat(found.result.se)
    return found._replace(result=_errors(values, se, *exact.newton(slope, values)))


def two_parameter(*size: int) -> Measured:
    answers = exact.answers(*size)
    return _judged(*mc.examples.item_response(answers), exact.two_parameter(answers))


def two_parameter_by_mirt(*size: int) -> Measured:
    """With the fewest nodes that bring it within 0.05 SE."""
    answers, fit_mirt = exact.answers(*size), peer("mirt").fit_mirt
    for nodes in (21, 41, 61, 101, 151, 201):
        found = timed(partial(fit_mirt, answers.astype(int), n_quadpts=nodes), 1)
        loading, difficulty = (np.ravel(v) for v in found.result.model.parameters.values())
        values = np.r_[loading, loading * difficulty]
        best, se = exact.newton(exact.two_parameter(answers), values)
        if (error := abs((values - best) / se).max()) < 0.05:
            break
    return found._replace(result=f"{error:.4f} with {nodes} nodes")


def _bfi() -> pd.DataFrame:
    return zoo.table("psych/bfi")[[f"{trait}{item}" for trait in "ACENO" for item in range(1, 6)]]


def personality() -> Measured:
    pattern, answers = np.eye(5).repeat(5, 0), _bfi().to_numpy(float)
    model, data = mc.examples.item_response(answers, pattern)
    seeds = iter(range(2))
    fits: list[mc.Fit] = []
    found = timed(lambda: fits.append(mc.fit(model, data, precision=0.05, seed=next(seeds))))
    gaps = np.subtract(*(_flat(fit.params) for fit in fits))
    gaps = (gaps / np.hypot(*(_flat(fit.mcse) for fit in fits)))[gaps != 0]

    truth, random = fits[0].params, np.random.default_rng(0)
    covered = []
    for _ in range(SIMULATED):
        traits = random.multivariate_normal(np.zeros(5), truth["correlation"], len(answers))
        latent = random.logistic(
            traits[data["person"], data["item"] // 5] * truth["loading"][data["item"]]
        )
        y = (latent[:, None] > truth["threshold"][data["item"]]).sum(1)
        ends = mc.fit(model, data | {"y": y}, precision=0.05, start=truth).confint()
        inside = {n: (ends[n][..., 0] <= v) & (v <= ends[n][..., 1]) for n, v in truth.items()}
        covered += [*_flat(inside | {"correlation": inside["correlation"][np.tril_indices(5, -1)]})]
    apart_by = f"seeds differ by {np.sqrt(np.mean(gaps**2)):.2f} MCSE (worst {abs(gaps).max():.1f})"
    return found._replace(
        result=f"{fits[0].status}, {fits[0].loglik:.1f}; {apart_by}; cover {np.mean(covered):.1%}"
    )


def _confirmatory(nodes: int, results: Any) -> None:
    lines = [f"{trait} = {5 * k + 1}-{5 * k + 5}" for k, trait in enumerate("ACENO")]
    options = {
        "spec": "\n".join([*lines, "COV = A*C*E*N*O"]),
        "n_quadpts": nodes,
        "accelerate": "squarem",
    }
    found = timed(lambda: peer("mirt").fit_mirt(_bfi() - 1, "GRM", **options), 1)
    results.put(found._replace(result=f"{found.result.log_likelihood:.1f}"))


def personality_by_mirt(nodes: int) -> Measured:
    """Only its EM takes a confirmatory pattern."""
    peer("mirt")
    context = multiprocessing.get_context("spawn")
    (
        child := context.Process(target=_confirmatory, args=(nodes, results := context.Queue()))
    ).start()
    child.join(TIME_OUT)
    reason = "no result in time" if child.is_alive() else "it failed"
    child.kill()
    return Measured([np.nan], np.nan, reason) if results.empty() else results.get()


def joint() -> Measured:
    table = zoo.table("survival/pbcseq")
    visits = {"id": table.id, "time": table.day / 365.25, "y": np.log(table.bili)}
    visits |= {"end": table.futime / 365.25, "event": table.status == 2}
    model, data = mc.examples.joint_model(visits)
    found = timed(lambda: mc.fit(model, data))
    values, se = exact.flat_joint(found.result.params), exact.flat_joint(found.result.se)
    best, errors, _ = oracles.maximize(partial(exact.joint_loglik, data), values)
    return found._replace(result=_errors(values, se, best, errors))


def factor(levels: int) -> Measured:
    data = exact.factor_data(20_000, 2000, levels)
    return _judged(mc.glmm("y ~ f + (1|g)", "binomial"), data, exact.one_factor(data))


def factor_by_glmmtmb(levels: int) -> Measured:
    with tempfile.NamedTemporaryFile() as file:
        pd.DataFrame(exact.factor_data(20_000, 2000, levels)).to_csv(file.name)
        call = "glmmTMB(y ~ f + (1|g), d, binomial, sparseX = c(cond = TRUE))"
        seconds = run_r(f'd <- read.csv("{file.name}"); cat(system.time({call})[[3]])', "glmmTMB")
    return Measured([float(seconds)], np.nan, "")


CASES = {
    "2PL": {
        f"{name}, {items} items, {persons:,} persons": partial(function, persons, items)
        for persons, items in ((1000, 30), (5000, 100))
        for name, function in (("ours", two_parameter), ("mirt", two_parameter_by_mirt))
    },
    "bfi": {"ours": personality, "mirt, 7 nodes a factor": partial(personality_by_mirt, 7)},
    "joint": {"ours": joint},
    "factor": {
        f"{name}, {levels} levels": partial(function, levels)
        for levels in (20, 200)
        for name, function in (("ours", factor), ("glmmTMB", factor_by_glmmtmb))
    },
}

if __name__ == "__main__":
    compare(CASES)
