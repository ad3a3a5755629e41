"""The summary of a formula's fit."""

import math

from mcem_jax.glmm.analysis.fitted import FormulaFit
from mcem_jax.results import summary
from mcem_jax.results.text import Text, abridged, inert, number, table

_FEW_GROUPS = 50  # with fewer, a 5% z test between groups rejects 6% of true nulls or more


def summary_of(fit: FormulaFit) -> Text:
    design = fit._design
    predictors = design.predictors
    entries = [entry for g in predictors.groupings for entry in g.entries + g.extras]
    random = [name for entry in entries for name in entry.names]
    own = [name for entry in design.own for name in entry.names]
    parts = [_model(fit), summary.heading(fit)]
    if random:
        parts.append(_table(fit, "Random effects", random))
    if own:
        title = "Thresholds" if design.family.name == "ordinal" else "Dispersion"
        parts.append(_table(fit, title, own))
    parts.append(_counts(fit))
    if predictors.names:
        parts.append(_table(fit, "Fixed effects", predictors.names, _tests(fit)) + _few_groups(fit))
    return Text("\n\n".join([*parts, summary.footing(fit)]))


def _model(fit: FormulaFit) -> str:
    design, family = fit._design, fit._design.family
    likelihood = "REML" if fit.reml else "exact maximum likelihood"
    lines = [
        f"Mixed model fit by {likelihood}" + " (Monte Carlo EM)" * bool(fit.trace.draws.any()),
        f" Family: {family.name} ({family.link})",
        inert(f"Formula: {design.formula.text}"),
        *(inert(f"{name}: {text}") for name, text in design.formula.options.items() if text),
    ]
    if family.name == "binomial" and design.response.labels is not None:
        success = design.response.labels[1]
        lines.append(inert(f"Success: {design.response_names[0]} = {success}"))
    return "\n".join(lines)


def _counts(fit: FormulaFit) -> str:
    design, dropped = fit._design, int((~fit._design.frame.complete).sum())
    text = f"Number of obs: {fit.n_obs:,}"
    if dropped:
        cause = "missing values or a weight of 0" if design.formula.weights else "missing values"
        text += f" ({dropped:,} rows dropped for {cause})"
    groups = [f"{g.name}, {len(g.levels):,}" for g in design.predictors.groupings]
    return text + inert(f", groups: {'; '.join(groups)}") if groups else text


def _tests(fit: FormulaFit) -> dict[str, list[float]]:
    """The columns that test each coefficient."""
    if fit.reml and fit.converged:
        tests = fit.tests()
        columns = {"df": tests["df"], "t value": tests["statistic"], "Pr(>|t|)": tests["p_value"]}
        return {heading: column.tolist() for heading, column in columns.items()}
    pairs = [
        (float(fit.params[name]), float(fit.se[name])) for name in fit._design.predictors.names
    ]
    zs = [value / se if se else math.nan for value, se in pairs]
    return {"z value": zs, "Pr(>|z|)": [math.erfc(abs(z) / math.sqrt(2)) for z in zs]}


def _few_groups(fit: FormulaFit) -> str:
    fewest = min((len(g.levels) for g in fit._design.predictors.groupings), default=math.inf)
    if fit.reml or fewest >= _FEW_GROUPS or not fit.converged:
        return ""
    return f"\nWith {fewest} groups a z test may reject too often; tests() allows for that."


def _table(
    fit: FormulaFit, title: str, names: list[str], tests: dict[str, list[float]] | None = None
) -> str:
    tests, rows = tests or {}, []
    for at, name in enumerate(names):
        row = [name, number(float(fit.params[name])), number(float(fit.se[name]), 4)]
        row += [number(column[at], 3) for column in tests.values()]
        rows.append([*row, number(float(fit.mcse[name]), 2)])
    return f"{title}:\n" + table(["", "Estimate", "Std. Error", *tests, "MCSE"], abridged(rows))
