"""A member of a batch that was loaded or unpickled, and so has neither its data nor its model."""

from mcem_jax.results.fit import AfterFit, Fit

_REMEDY = "fit this replicate again, or call it on the batch before saving"
_OF_FORMULAS = (
    "predict",
    "drop1",
    "means",
    "contrasts",
    "residuals",
    "check",
    "icc",
    "r2",
    "simulate",
)


class _NeedsItsData(ValueError, AttributeError):
    """The second, so that `hasattr` is false."""


class Saved(Fit):
    _unchecked = (
        "A saved batch holds no data, so nothing has checked that the models are nested or that "
        "their data are the same."
    )

    @property
    def _engine(self) -> AfterFit:
        raise ValueError(f"this needs the model's density, which a saved batch lacks; {_REMEDY}")

    def __getattr__(self, name: str) -> object:
        if name in _OF_FORMULAS:
            raise _NeedsItsData(
                f"{name}() needs a formula and its data, which a saved batch lacks; {_REMEDY}"
            )
        raise AttributeError(f"a fit has no attribute {name!r}")
