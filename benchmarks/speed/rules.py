"""The default method and the published rules on the logit-normal example, from (2, 1).

The last column scales each time by its squared error, to the time for an RMSE of 0.01 SE. It never
scales the default method down, since that cannot be run for less.
"""

import mcem_jax as mc
from benchmarks.measure import show

METHODS = {
    "default": mc.methods.auto(),
    "Booth-Hobert, 0.005": mc.methods.booth_hobert(relative_to="value"),
    "Booth-Hobert, 0.002": mc.methods.booth_hobert(relative_to="value", epsilon=0.002),
    "ascent, 0.001": mc.methods.ascent(),
    "ascent, 0.0001": mc.methods.ascent(tolerance=1e-4),
    **{name: name for name in ("levine_casella", "chan_ledolter", "stable", "saem", "em_gradient")},
}

if __name__ == "__main__":
    found = mc.study.compare(
        *mc.examples.logit_normal(), METHODS, start={"beta": 2, "sigma2": 1}, replicates=10
    )
    found["scaled"] = found.seconds * (found.rmse / 0.01) ** 2
    found.loc["default", "scaled"] = found[["seconds", "scaled"]].loc["default"].max()
    headings = ["", "RMSE, SEs", "draws", "iterations", "seconds", "failed", "seconds to 0.01 SE"]
    show(__doc__, headings, list(found.itertuples()))
