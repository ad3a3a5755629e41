"""The fit of a formula model."""

import math
from typing import Any

import jax
import numpy as np

from mcem_jax import checks
from mcem_jax.compiling import programs
from mcem_jax.glmm import prediction
from mcem_jax.keys import as_key, for_replicates
from mcem_jax.results import summary
from mcem_jax.results.fit import Fit
from mcem_jax.results.text import Text, abridged, inert, number, table


class MixedFit(Fit):
    """A `Fit` that can also predict and simulate."""

    def __init__(self, design: Any, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._design = design

    @property
    def rows_used(self) -> int:
        return self.n_obs

    @property
    def rows_dropped(self) -> int:
        """The rows left out for a missing value in a column that the formula uses."""
        return int((~self._design.frame.complete).sum())

    def predict(
        self, data: Any = None, *, level: str = "conditional", scale: str = "response"
    ) -> np.ndarray:
        """A prediction for each row of `data`, or of the training data; NaN if incomplete.

        Args:
            level: "conditional" adds each group's posterior mean effect, or 0 for a new group;
                "population" sets all effects to 0; "marginal" averages over their distribution.
            scale: "response" for the mean (the category probabilities of an ordinal model), or
                "link" for the linear predictor.
        """
        checks.one_of("level", level, ("conditional", "population", "marginal"))
        checks.one_of("scale", scale, ("response", "link"))
        return prediction.predict(self, self._design, data, level, scale)

    def simulate(self, replicates: int | None = None, *, seed: int = 0) -> np.ndarray:
        """New responses on the training design, with new effects: (rows,), or (replicates, rows).

        Labelled responses come as codes 0, 1, … in the order of their labels, numeric ordinal
        responses as their values, and `cbind` responses as successes. A dropped row gets NaN.
        """
        checks.whole("replicates", 1 if replicates is None else replicates)
        checks.whole("seed", seed, 0)
        design = self._design
        with programs.settings():
            draw = prediction.response_sampler(design, self.params)
            keys = as_key(for_replicates(seed, np.arange(replicates or 1), 4))
            drawn = np.asarray(jax.jit(jax.vmap(draw))(keys))
        labels = design.response.labels
        if labels is not None and labels.dtype.kind in "if":
            drawn = labels[drawn.astype(int)]
        drawn = prediction.in_place(drawn.T, design.frame.complete).T
        return drawn if replicates else drawn[0]

    def summary(self) -> Text:
        """The fit as lme4 lays one out, with Monte Carlo errors."""
        design = self._design
        family, predictors = design.family, design.predictors
        lines = [
            "Mixed model fit by exact maximum likelihood (Monte Carlo EM)",
            f" Family: {family.name} ({family.link})",
            inert(f"Formula: {design.formula.text}"),
        ]
        if family.name == "binomial" and design.response.labels is not None:
            lines.append(
                inert(f"Success: {design.response_names[0]} = {design.response.labels[1]}")
            )
        counts = f"Number of obs: {self.rows_used:,}"
        if self.rows_dropped:
            counts += f" ({self.rows_dropped:,} rows dropped for missing values)"
        if groups := [f"{g.name}, {len(g.levels):,}" for g in predictors.groupings]:
            counts += inert(f", groups: {'; '.join(groups)}")

        random = [
            n for g in predictors.groupings for e in g.entries for n in e.scalars or (e.name,)
        ]
        own = [name for name in self.names if name not in {*random, *predictors.names}]
        parts = ["\n".join(lines), summary.heading(self)]
        parts += [self._table("Random effects", random)] if random else []
        parts += (
            [self._table("Thresholds" if family.name == "ordinal" else "Dispersion", own)]
            if own
            else []
        )
        parts += [counts]
        parts += [self._table("Fixed effects", predictors.names, True)] if predictors.names else []
        return Text("\n\n".join([*parts, summary.footing(self)]))

    def _table(self, title: str, names: list[str], tested: bool = False) -> str:
        rows = []
        for name in names:
            value, se = float(self.params[name]), float(self.se[name])
            row = [name, number(value), number(se, 4)]
            if tested:
                z = value / se if se else math.nan
                row += [number(z, 3), number(math.erfc(abs(z) / math.sqrt(2)), 3)]
            rows.append([*row, number(float(self.mcse[name]), 2)])
        tests = ["z value", "Pr(>|z|)"] if tested else []
        return f"{title}:\n" + table(["", "Estimate", "Std. Error", *tests, "MCSE"], abridged(rows))

    def _extra(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        about, arrays = self._design.stored()
        return {"formula": about}, arrays
