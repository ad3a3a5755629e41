"""Opening a saved result of any kind."""

from functools import partial

from mcem_jax.results import storage
from mcem_jax.results.bare import Unfitted
from mcem_jax.results.fit import Fit
from mcem_jax.results.fits import Fits
from mcem_jax.results.record import Header, Record


def load(path: storage.PathLike) -> Fit | Fits:
    """Read what `Fit.save` or `Fits.save` wrote, or one batch of a checkpoint.

    Raises:
        ValueError: if the file is truncated, foreign, or from a newer release.

    Example:
        >>> mc.fit(*mc.examples.logit_normal()).save("fit.mcem")
        >>> mc.load("fit.mcem").status
        'converged'
    """
    about, arrays = storage.read(path)
    try:
        header = Header.from_json(about["header"])
        Record(arrays).check(header)
        if about["kind"] != "fit":
            return Fits(header, Record.stored(arrays))
        if len(arrays["status"]) != 1:
            raise KeyError("status")
        if "formula" not in about:
            return Fit.restore(about, arrays, Unfitted if Record(arrays).never_ran else Fit)
        from mcem_jax.glmm.analysis.mixed_fit import MixedFit
        from mcem_jax.glmm.design.design import Design

        design = Design.restore(about["formula"], arrays, list(header.shapes))
        about.pop("digests", None)  # the design gives them, and earlier releases stored fewer
        return Fit.restore(about, arrays, partial(MixedFit, design))
    except (LookupError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(f"{str(path)!r} is damaged: it lacks or mistypes {error}") from error
