"""Linear mixed models by REML against lme4 and lmerTest, on their data and on generated designs.

With --save, the answers for the first designs become the tests' fixture.
"""

import json
import sys
import tempfile
from collections import Counter
from pathlib import Path

import pandas as pd

from benchmarks.measure import ROOT, run_r, show
from tests.glmm.normal import designs

GENERATED, KEPT = 400, 30
CLASSIC = {  # by package and name, with a term of several columns
    ("lme4", "sleepstudy"): ("Reaction ~ Days + (Days|Subject)", None),
    ("lme4", "Dyestuff"): ("Yield ~ 1 + (1|Batch)", None),
    ("lme4", "Dyestuff2"): ("Yield ~ 1 + (1|Batch)", None),
    ("lme4", "Pastes"): ("strength ~ 1 + (1|batch/cask)", None),
    ("lme4", "Penicillin"): ("diameter ~ 1 + (1|plate) + (1|sample)", None),
    ("lme4", "cake"): ("angle ~ recipe + temp + (1|recipe:replicate)", "recipe"),
    ("lme4", "Arabidopsis"): ("total.fruits ~ nutrient + amd + status + (1|popu/gen)", "status"),
    ("lmerTest", "ham"): ("Informed.liking ~ Age + (1|Consumer) + (1|Consumer:Product)", None),
    ("lmerTest", "carrots"): ("Preference ~ sens1 + sens2 + (sens2|Consumer) + (1|Product)", None),
    ("lmerTest", "TVbo"): ("Coloursaturation ~ TVset + (1|Assessor/TVset) + (1|Picture)", "TVset"),
}
_R = """
listed <- function(x) paste0("[", paste(format(x, digits = 12), collapse = ","), "]")
one <- function(file, formula, weights, term) {
  d <- read.csv(file, stringsAsFactors = TRUE)
  groupings <- unique(unlist(lapply(findbars(formula), function(bar) all.vars(bar[[3]]))))
  d[groupings] <- lapply(d[groupings], factor)
  d$w. <- if (weights == "") 1 else d[[weights]]
  fit <- function(reml) suppressMessages(suppressWarnings(lmer(formula, d, reml, weights = w.)))
  restricted <- fit(TRUE)
  tests <- coef(summary(restricted))
  joint <- if (term == "") "null" else anova(restricted)[term, "DenDF"]
  cat(sprintf('{"restricted":%.8f,"loglik":%.8f,', logLik(restricted), logLik(fit(FALSE))))
  cat(sprintf('"se":%s,"df":%s,"joint_df":%s}\n', listed(tests[, 2]), listed(tests[, 3]), joint))
}
"""


def classic(package: str, name: str, folder: str) -> pd.DataFrame:
    run_r(f'write.csv({package}::{name}, "{folder}/{name}.csv")', package)
    return pd.read_csv(f"{folder}/{name}.csv")


def in_r(cases: list[tuple], folder: str) -> list[dict]:
    calls = []
    for place, (formula, weights, data, term) in enumerate(cases):
        data.to_csv(file := Path(folder) / f"{place}.csv")
        calls.append(f'one("{file}", {formula}, "{weights or ""}", "{term or ""}")')
    return list(map(json.loads, run_r(_R + "\n".join(calls), "lmerTest").splitlines()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        cases = {seed: (*designs.generated(seed), "arm") for seed in range(GENERATED)}
        for (package, name), (formula, term) in CLASSIC.items():
            cases[name] = formula, None, classic(package, name, folder), term
        theirs = in_r(list(cases.values()), folder)
    if "--save" in sys.argv:
        lines = ",\n".join(map(json.dumps, theirs[:KEPT]))
        (ROOT / "tests/glmm/normal/in_r.json").write_text(f"[\n{lines}\n]\n")
    outcomes: Counter[tuple[str, str]] = Counter()
    for (name, case), answer in zip(cases.items(), theirs, strict=True):
        ours = designs.answers(*case)
        outcome = designs.outcome(ours, answer)
        if outcome != "agrees":
            gain = ours["restricted"] - answer["restricted"]
            print(f"{name}: {case[0]}, {ours['status']}: {outcome}, gaining {gain:.2g}")
        outcomes[ours["status"], outcome] += 1
    rows = [[*kind, count] for kind, count in outcomes.most_common()]
    show(__doc__.splitlines()[0], ["status", "beside theirs", "fits"], rows, left=2)
