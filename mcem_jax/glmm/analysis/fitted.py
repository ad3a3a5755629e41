"""A fit with its design, which is what every analysis starts from."""

from functools import cached_property

from mcem_jax.arrays import Columns
from mcem_jax.glmm.design.design import Design
from mcem_jax.results import storage
from mcem_jax.results.fit import AfterFit, Fit
from mcem_jax.results.record import Header, Record


class FormulaFit(Fit):
    def __init__(
        self, design: Design, header: Header, record: Record, deferred: AfterFit | None = None
    ) -> None:
        super().__init__(header, record, deferred)
        self._design = design

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_design": self._design}

    @cached_property
    def _digests(self) -> dict[str, int]:
        return self._design.digests()

    def _extra(self) -> tuple[storage.Json, Columns]:
        about, arrays = self._design.stored()
        return {"formula": about}, arrays
