"""The attributes by which the `maketables` package sets a fit in a table for a paper."""

from typing import TYPE_CHECKING

import numpy as np

from mcem_jax.results.record import Header, Record
from mcem_jax.results.tables import Table
from mcem_jax.results.wald import intervals
from mcem_jax.results.wald.testing import Df

if TYPE_CHECKING:
    from pandas import DataFrame


class ForPapers:
    """A base of `Fit`. Its tests are those of the summary, and a variance has none."""

    _header: Header
    _record: Record

    @property
    def _usual_df(self) -> Df:
        return "auto" if self._header.reml else "normal"

    def tests(self, term: str | None = None, *, df: Df = "auto", robust: bool = False) -> Table:
        raise NotImplementedError

    def _statistics(self) -> dict[str, float | str]:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> "DataFrame":
        import pandas as pd
        from scipy.special import stdtrit

        names, estimates = self._header.elements, self._record["params"][0]
        se = np.sqrt(np.diag(self._record["cov"][0]))
        tests = self.tests(df=self._usual_df).to_frame().reindex(names)
        reach = stdtrit(tests["df"].fillna(np.inf).to_numpy(), 0.975) * se
        lower, upper = (
            intervals.moved(estimates, to, self._header.bounds) for to in (-reach, reach)
        )
        columns = {"b": estimates, "se": se, "t": tests["statistic"], "p": tests["p_value"]}
        return pd.DataFrame(columns | {"ci95l": lower, "ci95u": upper}, pd.Index(names))

    def __maketables_stat__(self, key: str) -> float | str | None:
        return self._statistics().get(key)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in self._statistics() if key not in ("aic", "bic", "se_type")]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"estimator": "Fitted by"}

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        return {"vcov_type": "model-based"}
