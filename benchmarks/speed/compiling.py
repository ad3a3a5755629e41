"""First fits, compiling included: each in a new process, timed after its imports; best of two.

The release is the commit in `measure.RELEASE`, which is taken from this clone's history.
"""

import tempfile
import time
from pathlib import Path

from benchmarks.measure import Missing, python, release, run_r, show

FORMULAS = [
    "use ~ 1 + (1|district)",
    "use ~ age + (1|district)",
    "use ~ age + I(age^2) + urban + (1|district)",
    "use ~ age + I(age^2) + urban + livch + (1|district)",
    "use ~ age * livch + I(age^2) + urban + (1|district)",
    "use ~ age + I(age^2) + urban + livch + (urban|district)",
]
FIRST_FITS = {"a first formula, with an intercept": FORMULAS[2], "with a slope too": FORMULAS[5]}


_IMPORTS = """
import time, pandas, jax.numpy as jnp, mcem_jax as mc
for name in mc.__all__: getattr(mc, name)
began = time.perf_counter()
"""
_DENSITY = """
def log_lik(params, u, row):
    eta = params["beta"] * row["x"] + u["subject"]
    return mc.densities.{}
def log_effect(params, u):
    return mc.densities.normal(u, 0.0, jnp.sqrt(params["sigma2"]))
params = {{"beta": mc.real(), "sigma2": mc.positive()}}
model = mc.Hierarchical(log_lik, effects={{"subject": mc.Effect(log_effect)}}, params=params)
assert mc.fit(model, mc.examples.logit_normal()[1], seed=1).converged
"""
LOGIT = _DENSITY.format('bernoulli_logit(row["y"], eta)')
PROBIT = _DENSITY.format('binomial_probit(row["y"], 1, eta)')
_SESSION = """
data = pandas.read_csv({!r})
for formula in {!r}:
    assert mc.fit(mc.glmm(formula, "binomial"), data).converged
"""
_R = """
d <- Contraception
cat(system.time(for (f in c({formulas})) suppressWarnings(summary({call})))[["elapsed"]])
"""
PEERS = {
    "lme4, nAGQ=11": 'glmer(as.formula(f), d, binomial, nAGQ = 1 + 10 * grepl("1[|]", f))',
    "lme4": "glmer(as.formula(f), d, binomial)",
    "glmmTMB": "glmmTMB(as.formula(f), d, binomial)",
}


def seconds(code: str, root: Path | None = None, warmed_by: str = "") -> float:
    def once() -> float:
        with tempfile.TemporaryDirectory() as cache:
            if warmed_by:
                python(["-c", _IMPORTS + warmed_by], root, cache)
            return float(
                python(["-c", _IMPORTS + code + "print(time.perf_counter() - began)"], root, cache)
            )

    return min(once(), once())


def demo(root: Path | None) -> float:
    """The whole process, as `make demo` runs it."""
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        python(["-m", "mcem_jax", "demo"], root, cache)
        return time.perf_counter() - began


def in_r(peer: str, formulas: list[str] = FORMULAS) -> float:
    script = _R.format(formulas=repr(formulas)[1:-1], call=PEERS[peer])
    return min(float(run_r(script, peer.split(",")[0], "mlmRev")) for _ in range(2))


def formula_rows(folder: str) -> list[list[object]]:
    file = str(Path(folder) / "contraception.csv")
    run_r(f'write.csv(Contraception, "{file}")', "mlmRev")
    cold = seconds(_SESSION.format(file, FORMULAS))
    first_fits = [
        [name, "lme4", seconds(_SESSION.format(file, [formula])), in_r("lme4", [formula])]
        for name, formula in FIRST_FITS.items()
    ]
    return [
        *first_fits,
        *(["six formulas", peer, cold, in_r(peer)] for peer in PEERS),
    ]


if __name__ == "__main__":
    with release() as old, tempfile.TemporaryDirectory() as folder:
        before = seconds(LOGIT, old)
        rows = [
            ["a density, empty cache", "the release", seconds(LOGIT), before],
            ["the same, warmed by another", "the release", seconds(LOGIT, None, PROBIT), before],
            ["the demo, empty cache", "the release", demo(None), demo(old)],
        ]
        try:
            rows += formula_rows(folder)
        except Missing as missing:
            print(f"skipped the formulas; install R's packages with: {missing}")
    rows = [[*row, row[3] / row[2]] for row in rows]
    show(__doc__, ["", "against", "ours, s", "theirs, s", "ratio"], rows, left=2)
