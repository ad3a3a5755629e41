"""Linear mixed models by REML beside `lmer`, and by ML beside the last release. Pin it to one core.

Arguments, if any, name the tables.
"""

import sys
import tempfile

import numpy as np
import pandas as pd

import mcem_jax as mc
from benchmarks.measure import RELEASE, Measured, apart, release, run_r, show, timed
from benchmarks.speed.batches import contender

CASES = {  # by package and name
    ("lme4", "Pastes"): "strength ~ 1 + (1|batch/cask)",
    ("nlme", "Machines"): "score ~ Machine + (1|Worker)",
    ("lme4", "Penicillin"): "diameter ~ 1 + (1|plate) + (1|sample)",
    ("lme4", "sleepstudy"): "Reaction ~ Days + (Days|Subject)",
    ("lme4", "cake"): "angle ~ recipe * temp + (1|recipe:replicate)",
    ("mlmRev", "ScotsSec"): "attain ~ verbal * sex + (1|primary) + (1|second)",
    ("mlmRev", "Exam"): "normexam ~ standLRT + sex + (standLRT|school)",
    ("mlmRev", "Hsb82"): "mAch ~ meanses + sector + cses + (1|school)",
    ("mlmRev", "egsingle"): "math ~ year + (1|schoolid/childid)",
    ("", "crossed"): "y ~ x + (1|a) + (1|b)",
    ("lme4", "InstEval"): "y ~ service + (1|s) + (1|d) + (1|dept:service)",
}
_CROSSED = """set.seed(1); a <- sample(500, 1e4, TRUE); b <- sample(200, 1e4, TRUE); x <- rnorm(1e4)
d <- data.frame(a, b, x, y = x + rnorm(500)[a] + rnorm(200)[b] + rnorm(1e4))"""
_R = """{data}; write.csv(d, "{file}")
for (i in 1:{calls}) {{
  began <- Sys.time(); fit <- lmer({formula}, d)
  cat(difftime(Sys.time(), began, units = "secs"), "")
}}
cat(format(c(logLik(fit)), digits = 12))"""
_CALLS, _TURNS = 20, 2  # in a process, and processes; the least time counts


def ours(file: str, formula: str, calls: int) -> Measured:
    data, model = pd.read_csv(file), mc.glmm(formula)
    return timed(lambda: mc.fit(model, data, reml=True).loglik, calls)


def lmer() -> None:
    rows = []
    for (package, name), formula in CASES.items():
        calls, turns = (1, 1) if name == "InstEval" else (_CALLS, _TURNS)
        times, mebibytes, gain = [], 0.0, 0.0
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            data = f"d <- as.data.frame({package}::{name})" if package else _CROSSED
            script = _R.format(data=data, file=file.name, calls=calls, formula=formula)
            for _ in range(turns):
                *theirs, loglik = map(float, run_r(script, "lme4").split())
                own, mebibytes, result = apart(ours, file.name, formula, calls)
                times.append([own[0], theirs[0], min(own), min(theirs)])
                gain = result - loglik
            count = len(pd.read_csv(file.name))
        least = np.min(times, 0)
        rows.append([name, count, *least, least[3] / least[2], mebibytes, gain])
    headings = ["rows", "first, s", "lmer's", "repeated, s", "lmer's", "its time ÷ ours", "MiB"]
    show("Beside lmer", ["", *headings, "gain in log-likelihood"], rows)


def against() -> None:
    rows = []
    with release() as folder:
        for job, calls in {"single gaussian": 1, "formula gaussian 10000": 4}.items():
            with contender() as now, contender(root=folder) as then:
                own, theirs = np.array([(now.run(job), then.run(job)) for _ in range(calls)]).T
            times = (np.median(seconds[-3:]) for seconds in (own, theirs, theirs / own))
            rows.append([job, "first" if calls == 1 else "compiled", *times])
    show("Beside the release", ["", "call", "s", f"{RELEASE}, s", "its time ÷ ours"], rows, left=2)


if __name__ == "__main__":
    for table in sys.argv[1:] or ("lmer", "against"):
        globals()[table]()
