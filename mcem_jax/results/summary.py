"""The paragraphs of a fit's summary."""

import math
from typing import Any

from mcem_jax.results.text import abridged, inert, number, table

FAR = 0.3  # standard errors
_MOST_NAMED = 12


def heading(fit: Any) -> str:
    header = fit._header
    likelihood = "Restricted log-likelihood" if header.reml else "Log-likelihood"
    return "\n".join(
        [
            f"Status: {fit.status}, after {fit.iterations} iterations and "
            f"{fit.trace.draws.sum():,} draws",
            inert(
                f"Method: {fit.diagnostics.sampler}, {header.method}; "
                f"seed {header.seed}; device {header.device}"
            ),
            f"{likelihood} {fit.loglik:.3f} (MCSE {number(fit.loglik_mcse, 2)}), "
            f"AIC {fit.aic:.2f}, BIC {fit.bic:.2f}",
        ]
    )


def estimates(fit: Any) -> str:
    values, mcse = fit._record["params"][0], fit._record["mcse"][0]
    ends = fit._wald_limits(0.95, "auto")[0]
    rows = [
        [name, number(value), number(se, 4), number(error, 2), number(low, 4), number(high, 4)]
        for name, value, se, error, (low, high) in zip(
            fit.names, values, fit._se, mcse, ends, strict=True
        )
    ]
    return table(["", "Estimate", "Std. Error", "MCSE", "2.5%", "97.5%"], abridged(rows))


def footing(fit: Any) -> str:
    found = fit.diagnostics
    figures = [
        ("effective draws {:,.0f}", found.ess),
        ("R-hat {:.3f}", found.rhat),
        ("missing information {:.2f}", found.missing_information),
        ("Newton step {:.2g} SE", found.newton_distance),
    ]
    shown = [form.format(value) for form, value in figures if math.isfinite(value)]
    lines = ["Diagnostics: " + (", ".join(shown) or "none")]
    lines += [inert(f"Note: {note}.") for note in fit.notes]
    if fit.status == "boundary":
        names = [inert(n) for n, se in zip(fit.names, fit._se, strict=True) if math.isnan(se)]
        if len(names) > _MOST_NAMED:
            names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED} more"]
        lines.append(f"The maximum is on the edge for {', '.join(names)}, with no standard error.")
    if found.newton_distance > FAR:
        lines.append(
            f"Warning: a Newton step would still move the estimate by {found.newton_distance:.2g} "
            "standard errors, so the run stopped short of the maximum."
        )
    if fit.message:
        lines.append(f"Warning: {fit.message}.")
    elif not fit.converged and math.isnan(found.newton_distance):
        lines.append("Warning: the information here is not positive definite; this is no maximum.")
    return "\n".join(lines)
