"""The corrections of many replicates, of which those that share a design are found together."""

from collections.abc import Callable, Iterator

import numpy as np

from mcem_jax.arrays import Columns
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.series import Series
from mcem_jax.glmm.working.corrections import Corrections
from mcem_jax.kernels.normal import clustering
from mcem_jax.results.record import Header, Record

_AT_ONCE = 2**17  # values in each array of some replicates, which then stay in the cache
_MOST_ENTRIES = 2**22  # in their matrices of crossed groupings


def can_share(design: Design) -> bool:
    """Return whether other responses on this design can be taken together."""
    predictors = design.predictors
    is_simple = len(predictors.parts) == 1 and design.response.ends is None
    has_series = any(isinstance(grouping, Series) for grouping in predictors.groupings)
    return design.family.is_built_in and is_simple and not has_series


def in_parts(
    design: Design,
    ys: np.ndarray | None,
    design_of: Callable[[int], Design],
    header: Header,
    record: Record,
) -> Iterator[tuple[np.ndarray, Columns]]:
    """Yield some places in the record at a time, with their fields.

    Args:
        ys: (replicates, rows), the responses on the `design`; NaN for one that has its own.
        design_of: gives that, by the replicate's place.
    """
    is_shared = np.zeros(record.count, bool) if ys is None else np.isfinite(ys).all(1)
    shared, length = np.flatnonzero(is_shared), _together(design)
    for first in range(0, len(shared), length):
        places = shared[first : first + length]
        assert ys is not None
        yield places, Corrections(design, ys[places], header, record.take(places)).fields()
    for place in np.flatnonzero(~is_shared).tolist():
        own = Corrections(design_of(place), None, header, record.take([place]))
        yield np.array([place]), own.fields()


def _together(design: Design) -> int:
    groupings, count = design.predictors.groupings, _AT_ONCE // len(design.frame)
    if len(groupings) > 1:
        sizes = [len(grouping.effects) for grouping in groupings]
        entries = clustering.entries([grouping.codes for grouping in groupings], sizes)
        count = min(count, int(_MOST_ENTRIES / entries))
    return max(min(count, _MOST_ENTRIES // max(len(design.predictors.names), 1) ** 2), 1)
