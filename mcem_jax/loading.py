"""Opening a saved result of any kind."""

from mcem_jax.results import storage
from mcem_jax.results.fit import Fit
from mcem_jax.results.fits import Fits
from mcem_jax.results.record import Header, Record


def load(path: storage.PathLike) -> Fit | Fits:
    """Read what `Fit.save` or `Fits.save` wrote, or one batch of a checkpoint.

    Raises:
        ValueError: if the file is truncated, foreign, or from a newer release.
    """
    about, arrays = storage.read(path)
    try:
        header = Header.from_json(about["header"])
        Record(arrays).check(header)
        if about["kind"] != "fit":
            return Fits(header, Record.stored(arrays))
        if len(arrays["status"]) != 1:
            raise KeyError("status")
        design = None
        if "formula" in about:
            from mcem_jax.glmm.design import Design

            design = Design.restore(about["formula"], arrays, list(header.shapes))
        return Fit.restore(about, arrays, design)
    except (LookupError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(f"{str(path)!r} is damaged: it lacks or mistypes {error}") from error
