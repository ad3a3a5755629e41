"""The attributes by which the `maketables` package sets a fit in a table for a paper."""

from typing import TYPE_CHECKING

import numpy as np

from mcem_jax.results.papers.typesetting import as_text, for_a_row
from mcem_jax.results.wald.tested import Tested

if TYPE_CHECKING:
    from pandas import DataFrame


class ForPapers(Tested):
    """A base of `Fit`. Its tests are those of the summary, and a variance has none."""

    def _statistics(self) -> dict[str, float | str]:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> "DataFrame":
        import pandas as pd

        names = self._header.elements
        each = {name: own[0] for name, own in self._of_each_parameter("auto").items()}
        tested = np.where(np.isin(names, self._hypotheses.coefficients), 1, np.nan)
        lower, upper = self._wald_limits(0.95, "auto")[0].T
        columns = {"b": each["estimate"], "se": each["se"]}
        columns |= {"t": each["statistic"] * tested, "p": each["p_value"] * tested}
        rows = [for_a_row(name)[0] for name in names]
        return pd.DataFrame(columns | {"ci95l": lower, "ci95u": upper}, pd.Index(rows))

    @property
    def _responses(self) -> str:
        """The name of the response, if the model has one."""
        return ""

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        each = (for_a_row(name)[1] for name in [*self._header.elements, self._responses])
        return {name: label for own in each for name, label in own.items() if label != name}

    def __maketables_stat__(self, key: str) -> float | str | None:
        return {as_text(name): own for name, own in self._statistics().items()}.get(as_text(key))

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [as_text(key) for key in self._statistics() if key not in ("aic", "bic", "se_type")]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"estimator": "Fitted by", "tests": "Tests"}

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        return {"vcov_type": "model-based"}
