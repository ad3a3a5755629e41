"""Random formulas: their columns here against R's `model.matrix` and `lme4::lFormula`.

With `--save`, the first few hundred that R accepts become the fixture of the tests.
"""

import json
import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.measure import run_r, show
from tests.glmm import grammar

COUNT, KEPT = 6000, 400
FIXTURE = Path(grammar.__file__).with_name("spans_in_r.json")
# The refusals that docs/formulas.md lists.
REFUSALS = ("limit", "are collinear", "no term on its left", "nothing before its bar")

_R = """
library(splines)
d <- read.csv("{folder}/table.csv", check.names = FALSE, colClasses = c(kids = "character"))
d$day <- as.Date(d$day); d$h <- factor(d$h, c("lo", "hi"))
for (n in c("flag", "other")) d[[n]] <- as.logical(d[[n]])
for (n in c("g", "a", "b")) d[[n]] <- factor(d[[n]])
span <- function(x, ...) {{
  if (!ncol(x)) return(c(0, 0, ...))
  q <- qr(x)
  c(q$rank, sum(qr.fitted(q, d$y)^2), ...)
}}
control <- lmerControl(check.nobs.vs.nRE = "ignore",
  check.scaleX = "ignore", check.rankX = "ignore")
one <- function(text) {{
  f <- as.formula(sub("~", "~ 1 +", text))  # lme4 loses a -1 that only random terms precede
  offsets <- length(attr(terms(nobars(f)), "offset"))
  if (is.null(findbars(f))) return(list(fixed = span(model.matrix(lm(f, d)), offsets)))
  parts <- lFormula(f, d, control = control); z <- list(); levels <- list()
  for (i in seq_along(parts$reTrms$cnms)) {{
    name <- paste(sort(strsplit(names(parts$reTrms$cnms)[i], ":")[[1]]), collapse = ":")
    zt <- as.matrix(parts$reTrms$Ztlist[[i]]); k <- length(parts$reTrms$cnms[[i]])
    z[[name]] <- cbind(z[[name]], t(rowsum(zt, (seq_len(nrow(zt)) - 1) %% k)))
    levels[[name]] <- nrow(zt) / k
  }}
  c(list(fixed = span(parts$X, offsets)), Map(span, z, levels))
}}
quiet <- function(text) tryCatch(suppressWarnings(one(text)), error = function(e) NULL)
cat(jsonlite::toJSON(lapply(readLines("{folder}/formulas"), quiet), digits = 8, null = "null"))
"""

if __name__ == "__main__":
    data, formulas = grammar.table(), [grammar.formula(seed) for seed in range(COUNT)]
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder) / "table.csv", index=False)
        (Path(folder) / "formulas").write_text("\n".join(formulas) + "\n")
        answers = json.loads(run_r(_R.format(folder=folder), "lme4", "jsonlite"))
    counts, kept = Counter(), {}
    for text, theirs in zip(formulas, answers, strict=True):
        try:
            ours = grammar.spans(text, data)
            outcome = "R refuses" if theirs is None else "agree"
            if theirs is not None and not grammar.agree(ours, theirs):
                outcome = "DISAGREE"
        except ValueError as error:
            ours = str(error)
            reason = next((f"refused: {why}" for why in REFUSALS if why in ours), "REFUSED")
            outcome = "both refuse" if theirs is None else reason
        counts[outcome] += 1
        if outcome.isupper():
            print(outcome, text, ours, theirs, sep="\n    ")
        if outcome in ("agree", "DISAGREE") and len(kept) < KEPT:
            kept[text] = theirs
    show(f"{COUNT:,} random formulas against R", ["", "formulas"], counts.most_common())
    if "--save" in sys.argv:
        lines = (f"{json.dumps(text)}: {json.dumps(spans)}" for text, spans in kept.items())
        FIXTURE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
