"""`means`, `contrasts` and `anova` against emmeans and lme4, on generated experiments.

With --save, the answers for the first become the tests' fixture.
"""

import json
import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.measure import ROOT, run_r, show
from tests.glmm.analysis import factorial

GENERATED, KEPT = 260, len(factorial.TERMS)
_R = """
emm_options(lmer.df = "satterthwaite", msg.nesting = FALSE, msg.interaction = FALSE)
one <- function(file, formula, smaller, by, family, weights, scale) suppressMessages({
  d <<- read.csv(file, stringsAsFactors = TRUE)
  d$w. <<- if (weights == "") 1 else d[[weights]]
  fit <- function(f) if (family == "gaussian") eval(bquote(lmer(.(f), d, weights = w.))) else
    eval(bquote(glmer(.(f), d, poisson, nAGQ = 15, control = glmerControl("bobyqa"))))
  large <- fit(formula)
  grid <- emmeans(large, by)
  if (scale == "response") grid <- regrid(grid)
  means <- as.data.frame(summary(grid))
  pairs <- as.data.frame(summary(pairs(grid), adjust = "tukey"))
  figures <- function(x) {
    se <- match("SE", names(x))
    list(estimate = x[[se - 1]], se = x[[se]], df = ifelse(is.finite(x$df), x$df, NA))
  }
  test <- anova(fit(smaller), large)[2, c("Chisq", "Df", "Pr(>Chisq)")]
  found <- list(labels = do.call(paste, c(means[by], sep = ":")), means = figures(means),
    pairs = figures(pairs), p_value = pairs$p.value, anova = unname(unlist(test)))
  cat(toJSON(found, digits = I(7), na = "null"), "\\n")
})
"""


def in_r(experiments: list[factorial.Experiment]) -> list[dict]:
    with tempfile.TemporaryDirectory() as folder:
        calls = []
        for place, (formula, smaller, by, family, weights, scale, data) in enumerate(experiments):
            data.to_csv(file := Path(folder) / f"{place}.csv")
            names = ", ".join(map(repr, by))
            options = f'"{family}", "{weights or ""}", "{scale}"'
            calls.append(f'one("{file}", {formula}, {smaller}, c({names}), {options})')
        printed = run_r(_R + "\n".join(calls), "lmerTest", "emmeans", "jsonlite")
    return list(map(json.loads, printed.splitlines()))


if __name__ == "__main__":
    experiments = list(map(factorial.generated, range(GENERATED)))
    theirs, tally = in_r(experiments), Counter[tuple[str, str, str]]()
    if "--save" in sys.argv:
        lines = ",\n".join(map(json.dumps, theirs[:KEPT]))
        (ROOT / "tests/glmm/analysis/in_r.json").write_text(f"[\n{lines}\n]\n")
    for seed, (experiment, answer) in enumerate(zip(experiments, theirs, strict=True)):
        differ = factorial.differences(factorial.answers(experiment), answer)
        if differ:
            print(f"{seed}: {experiment.formula}, {experiment.family}: {differ}", flush=True)
        estimable = "some" if None in answer["means"]["estimate"] else "all"
        tally[experiment.family, estimable, "differs" if differ else "agrees"] += 1
    rows = [[*kind, count] for kind, count in sorted(tally.items())]
    show(__doc__.splitlines()[0], ["family", "means estimable", "", "designs"], rows, left=3)
