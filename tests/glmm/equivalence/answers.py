"""What every function that follows a fit gives for one `Way`, and where two such differ.

An answer is some figures, each with an allowance for Monte Carlo error: four times the error that
the function states, and for the fit's own error a small share of a standard error. It is
doubled for fits at the coarser precision.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np

import mcem_jax as mc

SDS = 4
OF_AN_SE, OF_ITSELF, OF_A_LOGLIK = 0.04, 0.04, 0.03  # for an estimate, an SE and a log-likelihood
LEVELS = "conditional", "population", "marginal"
SEEDS = 8  # for what rests on one draw


def _of_table(table):
    allowance = OF_AN_SE * table.se + SDS * table.mcse + 1e-9
    return {"": (table.estimate, allowance), "se": (table.se, OF_ITSELF * table.se + 1e-9)}


def _over_seeds(values):
    values = np.array(values)
    return values.mean(0), SDS * values.std(0, ddof=1) / np.sqrt(len(values))


def estimates(fit, way):
    found = {}
    for name in set(fit.names) - way.fixed.keys():
        unit = way.units.get(name, 1)
        value, se, mcse = (unit * own[name] for own in (fit.params, fit.se, fit.mcse))
        found[name] = value, np.nan_to_num(OF_AN_SE * se + SDS * mcse) + 1e-6
        found[f"{name} se"] = se, OF_ITSELF * se
    # Beside an edge the zeros' coefficients are no estimates; the predictions compare their sums.
    return {n: own for n, own in found.items() if not np.isnan(fit.se[n.removesuffix(" se")])}


def criteria(fit, way):
    allowance = OF_A_LOGLIK + SDS * fit.loglik_mcse
    found = {"loglik": fit.loglik, "aic": -fit.aic / 2, "bic": -fit.bic / 2}
    return {name: (value, allowance) for name, value in found.items()}


def intervals(fit, way):
    unit, se = way.units.get("x", 1), fit.se["x"]
    profile, derived = fit.profile("x"), fit.derive(lambda params: jnp.exp(unit * params["x"]))
    reach = 3 * OF_AN_SE * se
    return {
        "Wald's": (unit * fit.confint()["x"], unit * reach),
        "profile": (
            unit * np.r_[profile.lower, profile.upper],
            unit * (reach + SDS * profile.limits_mcse),
        ),
        "derived": (derived.confint(), 3 * OF_AN_SE * derived.se),
    }


def tests(fit, way):
    found = {}
    for term in "x", "f":
        test = fit.tests(term)
        found[term] = test.statistic, 2 * OF_ITSELF * (1 + abs(test.statistic))
    return found | {"1 / df": (1 / fit.tests("x").df, 0.01)}


def robust(fit, way):
    se = fit.robust_se["x"] * way.units.get("x", 1)
    return {"se": (se, OF_ITSELF * se)}


def comparisons(fit, way):
    """With chains each term of `drop1` compiles anew, so `anova` stands for it."""
    null = way.but(fixed=way.fixed | {"x": 0}).fit()
    found = {"anova": mc.anova(null, fit).to_frame().iloc[1]}
    if not way.is_rough:
        found |= dict(fit.drop1().to_frame().loc[["f", "x"]].iterrows())
    return {
        name: (np.r_[row.statistic, row.df, row.p_value >= 0], 4 * OF_A_LOGLIK + SDS * row.mcse)
        for name, row in found.items()
    }


def effects(fit, way):
    """Of the intercepts, in the order of the original's groups."""
    groups = way.data.sort_values("row").g.unique()
    own = fit.effects["g"]
    places = [list(own.labels).index(group) for group in groups]
    mean, sd = (values.reshape(len(places), -1)[places, 0] for values in (own.mean, own.sd))
    drawn = fit.sample_effects(400)["g"].reshape(400, len(places), -1)[:, places, 0]
    return {"mean": (mean, 0.15 * sd + 1e-3), "drawn": (drawn.mean(0), 0.3 * sd + 1e-3)}


def _last_category(values):
    return values[:, -1] if values.ndim > 1 else values


def _prediction(scale, fit, way):
    found = {}
    for level in LEVELS:
        table = fit.predict(way.new, level=level, scale=scale, interval="confidence")
        lower, upper, error = map(_last_category, (table.lower, table.upper, table.limits_mcse))
        allowance = OF_AN_SE * (upper - lower) + 1e-6
        point = _last_category(fit.predict(way.new, level=level, scale=scale))
        found[level] = point, allowance
        found[f"{level} limits"] = np.array([lower, upper]), allowance + SDS * error
    return found


def prediction_interval(fit, way):
    found = {}
    for level in LEVELS:
        table = fit.predict(way.new, level=level, interval="prediction")
        limits = np.array([table.lower, table.upper])
        next_value = 1.0 if (limits % 1 == 0).all() else 0.0
        found[level] = (
            limits,
            OF_AN_SE * np.ptp(limits, axis=0) + SDS * table.limits_mcse + next_value,
        )
    return found


def _means(scale, fit, way):
    found = {}
    for marginal in (False, True) if scale == "response" else (False,):
        for function in fit.means, fit.contrasts:
            table = function("f", scale=scale, marginal=marginal, at={"f": way.levels})
            found |= {
                f"{function.__name__} {marginal} {n}": own for n, own in _of_table(table).items()
            }
    return found


def shares(fit, way):
    found = {"icc": _of_table(fit.icc()), "r2": _of_table(fit.r2())}
    return {f"{name} {n}": own for name, table in found.items() for n, own in table.items()}


def residuals(fit, way):
    firsts = np.unique(way.data.row, return_index=True)[1]
    response, pearson = (fit.residuals(kind)[firsts] for kind in ("response", "pearson"))
    allowance = 0.05 * (1 + abs(pearson))
    return {"response": (response, allowance * response / pearson), "pearson": (pearson, allowance)}


def check(fit, way):
    checks = [fit.check(seed=seed) for seed in range(SEEDS)]
    spreads = [one.residuals.std() for one in checks]
    return {
        "dispersion": _over_seeds([one.statistic[0] for one in checks]),
        "quantiles": _over_seeds(spreads),
    }


def simulate(fit, way):
    """Long tails are drawn in, so that the mean has a known error."""
    firsts = np.unique(way.data.row, return_index=True)[1]
    drawn = fit.simulate(400)[:, firsts]
    drawn = drawn / way.data.n.to_numpy()[firsts] if "cbind" in way.response else drawn
    return {
        "mean": _over_seeds(np.nanmean(np.arcsinh(drawn) if np.nanmax(drawn) > 1 else drawn, 1))
    }


FUNCTIONS = {
    "": estimates,
    "criteria": criteria,
    "intervals": intervals,
    "tests": tests,
    "robust": robust,
    "comparisons": comparisons,
    "effects": effects,
    "link prediction": partial(_prediction, "link"),
    "response prediction": partial(_prediction, "response"),
    "prediction interval": prediction_interval,
    "link means": partial(_means, "link"),
    "response means": partial(_means, "response"),
    "shares": shares,
    "residuals": residuals,
    "check": check,
    "simulate": simulate,
}


def _agree(first, second, constant, is_rough):
    (ours, own), (theirs, other) = first, second
    gaps = abs(np.asarray(ours, float) - constant - theirs)
    is_alike = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    return (is_alike | (gaps <= np.hypot(own, other) * (2 if is_rough else 1))).all()


def compared(pair, functions=FUNCTIONS):
    """For each function or figure: "agrees", "refused: …" or "differs: …"."""
    ways = pair.first, pair.second
    fits = [way.fit() for way in ways]
    if not all(fit.converged for fit in fits):
        return {"status": f"no maximum: {[fit.status for fit in fits]}"}
    outcomes = {}
    for title in functions:
        if title.startswith(pair.conventions):
            continue
        try:
            first, second = map(FUNCTIONS[title], fits, ways)
        except ValueError as error:
            outcomes[title] = f"refused: {error}"
            continue
        for key in first.keys() & second.keys():
            name = key if title in ("", "criteria") else f"{title}: {key}"
            if not name.startswith(pair.conventions):
                constant = pair.constant * (title == "criteria")
                is_alike = _agree(first[key], second[key], constant, pair.first.is_rough)
                outcomes[name] = "agrees" if is_alike else f"differs: {first[key]} {second[key]}"
    return outcomes
