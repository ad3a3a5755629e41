"""Generated designs with transforms, gaps, empty cells and pilots, on which a shortcut is compared
with the plain way: `responses=` with single fits, and `power` with a loop of fits."""

import warnings
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import mcem_jax as mc

COVARIATES = ("x", "scale(x)", "poly(x, 2)", "ns(x, 2)", "bs(x, 3)", "center(x)")
FIXED = ("arm + visit + {}", "arm * visit + {}", "visit + arm * {}", "0 + arm + visit + {}")
DRAWS = {
    "gaussian": lambda random, eta: random.normal(eta),
    "poisson": lambda random, eta: 1.0 * random.poisson(np.exp(eta)),
    "binomial": lambda random, eta: 1.0 * random.binomial(1, expit(eta)),
}


class Case(NamedTuple):
    family: str
    covariate: str
    formula: str
    random: np.random.Generator
    has_an_empty_cell: bool

    @classmethod
    def of(cls, seed):
        random = np.random.default_rng(seed)
        family = random.choice(list(DRAWS), p=[0.5, 0.3, 0.2]).item()
        covariate = random.choice(COVARIATES).item()
        formula = f"y ~ {random.choice(FIXED).format(covariate)} + (1|id)"
        return cls(family, covariate, formula, random, random.random() < 0.3)

    @property
    def model(self):
        return mc.glmm(self.formula, self.family)

    def design(self, people, spread=1.0):
        person, visit = np.indices((people, 9)).reshape(2, -1)
        table = pd.DataFrame({"id": person, "arm": np.array(list("abc"))[person % 3]})
        table["visit"] = np.array(["v0", "v1", "v2"])[visit % 3]
        table["x"] = 5 + spread * self.random.uniform(-1, 1, len(table))
        if self.has_an_empty_cell:
            table = table[(table.arm != "c") | (table.visit != "v2")]
        return table.reset_index(drop=True)

    def response(self, table):
        effects = 0.4 * self.random.normal(size=table.id.max() + 1)[table.id]
        eta = 0.2 + 0.3 * (table.arm == "b") + 0.2 * (table.visit == "v1") + 0.3 * (table.x - 5)
        return DRAWS[self.family](self.random, eta + effects)


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def single_test(model, data, term):
    """The p-value and the numerator's df, or NaN if the fit has no such test."""
    try:
        table = mc.fit(model, data, progress=False).tests(term)
    except ValueError:
        return np.nan, np.nan
    return table.p_value[0], table.columns.get("numerator_df", [1])[0]


def responses_against_single_fits(seed):
    """The greatest difference between their tests, as normal deviates over 1 plus their size. It is
    infinite if only one has a test, or if they test different numbers of contrasts."""
    from scipy.special import ndtri

    case = Case.of(seed)
    table, random = case.design(18), case.random
    table.loc[random.random(len(table)) < 0.03, "x"] = np.nan
    ys = pd.DataFrame({name: case.response(table.fillna({"x": 5})) for name in "ABCDEF"})
    ys.loc[random.random(len(ys)) < 0.2, "B"] = np.nan
    ys.loc[table.visit == random.choice(["v0", "v1", "v2"]), "C"] = np.nan
    ys.loc[table.x > 5.4, "D"] = np.nan
    ys.loc[(table.arm == "a") & (table.visit == "v1"), "E"] = np.nan
    if case.family != "gaussian":
        ys.loc[table.visit == random.choice(["v0", "v1"]), "F"] = 0
    gaps = []
    with quietly():
        fits = mc.fit_many(case.model, table, responses=ys, progress=False)
        for term in "arm", "visit":
            tests = fits.tests(term)
            sizes = tests.columns.get("numerator_df", np.ones(len(tests)))
            for name, p_value, size in zip(ys, tests.p_value, sizes, strict=True):
                own, own_size = single_test(case.model, table.assign(y=ys[name]), term)
                deviates = ndtri(np.array([p_value, own]) / 2)
                if not np.isnan(deviates).all():
                    gap = np.ptp(deviates) / (1 + abs(deviates).max())
                    gaps.append(gap if size == own_size and gap >= 0 else np.inf)
    return max(gaps)


def power_against_a_loop(seed, replicates=1000, turns=100):
    """Both powers, and their difference in standard errors. The loop draws about the pilot's own
    predictions for the new design, so it shares none of the simulation."""
    case = Case.of(seed)
    random, model = case.random, case.model
    term = random.choice(["arm", "visit", case.covariate]).item()
    with quietly():
        pilot = None
        while pilot is None or not pilot.converged:
            data = case.design(15)
            pilot = mc.fit(model, data.assign(y=case.response(data)), progress=False)
        table = case.design(random.choice([12, 18]), random.uniform(0.5, 1))
        is_lost = random.random(len(table)) < random.choice([0, 0.3])
        table["y"] = np.where(is_lost, np.nan, 0)
        found = mc.study.power(
            model, table, pilot, test=term, replicates=replicates, seed=seed, progress=False
        )
        fixed = pilot.predict(table, level="population", scale="link")
        p_values = []
        for _ in range(turns):
            eta = fixed + pilot.params["sd(1|id)"] * random.normal(size=len(table))[table.id]
            if case.family == "gaussian":
                y = random.normal(eta, pilot.params["sigma"])
            else:
                y = DRAWS[case.family](random, eta)
            p_values.append(single_test(model, table.assign(y=table.y + y), term)[0])
    tested = np.array(p_values)[~np.isnan(p_values)]
    counts = np.array([replicates - found.failed[0], len(tested)])
    powers = np.array([found.power[0], np.mean(tested < 0.05)])
    # The arcsine makes the error the same at every power.
    gap = np.diff(np.arcsin(np.sqrt((powers * counts + 3 / 8) / (counts + 3 / 4))))[0]
    return *powers, gap / np.sqrt((0.25 / counts).sum())
