"""The corrections of many replicates, of which those that share a design are found together."""

import math
from collections.abc import Callable, Iterator
from operator import itemgetter

import jax
import numpy as np

from mcem_jax.arrays import Columns, ceil_div, is_everything, is_on_a_device, take
from mcem_jax.glmm.design.design import Design
from mcem_jax.glmm.design.varying import Varied
from mcem_jax.glmm.formula.formula import MAIN
from mcem_jax.glmm.likelihood.binding import is_normal
from mcem_jax.glmm.working import bounds, sharing
from mcem_jax.glmm.working.coordinates import Coordinates
from mcem_jax.glmm.working.corrections import Corrections
from mcem_jax.glmm.working.linearising import Linearised
from mcem_jax.glmm.working.on_a_device import OnADevice
from mcem_jax.glmm.working.strata import Strata
from mcem_jax.kernels.normal import clustering
from mcem_jax.model.binding.options import Traces, once
from mcem_jax.results.record import Header, Record

_AT_ONCE = 2**17  # values in each array of some replicates, which then stay in the cache
_MORE_IF_NORMAL = 8  # since those rows are read only once, and the rest is small matrices
_MOST_ENTRIES = 2**22  # in their matrices of crossed groupings
_ON_A_DEVICE = 2**24  # values in the largest of those arrays, which fill an accelerator
_MOST_SPREAD = 1e9  # of a covariance's eigenvalues, up to which it keeps six digits in all


def _from_the_fits(design: Design, header: Header, record: Record) -> Columns | None:
    """Return the fields of exact fits by REML on one design, if the `cov_slopes` that they left
    will serve. That spares another pass over the responses."""
    if not (header.reml and is_normal(design) and "cov_slopes" in record) or header.fixed:
        return None
    coordinates, params = Coordinates(design, header.elements, ()), header.split(record["params"])
    strata = Strata.of(design.predictors, MAIN, params, (), math.inf).each
    are_known = all(max(own.sizes) == 1 and bounds.has_bounds(own, strata) for own in strata)
    if not (are_known and MAIN in coordinates.columns):  # see `WorkingModel.slopes`
        return None
    cov, to = coordinates.covariances(record, "cov"), coordinates.embedding(MAIN)
    variances = np.einsum("ai,rab,bi->ri", to, cov, to)
    spread = (variances.max(1) / variances.min(1)).max() * np.linalg.cond(coordinates.basis) ** 2
    if not spread < _MOST_SPREAD:
        return None
    inverse, x = np.linalg.inv(coordinates.basis), coordinates.columns[MAIN].x
    between = bounds.of(to.T @ cov @ to, bounds.between_clusters(x, strata, ()))
    return {
        "test_cov": cov,
        "test_basis": np.broadcast_to(coordinates.basis, cov.shape),
        "test_slopes": inverse @ record["cov_slopes"] @ inverse.T,
        "test_bounds": to @ between @ to.T,
    }


def in_parts(
    design: Design,
    varied: Varied | None,
    design_of: Callable[[int], Design],
    header: Header,
    record: Record,
    wanted: str,
    traces: Traces,
) -> Iterator[tuple[np.ndarray, Columns]]:
    """Yield some places in the record at a time, with their fields.

    Args:
        varied: the data of the replicates on the `design`, if they differ in no more than that.
        design_of: gives a replicate's own design, by its place.
        wanted: see `Corrections.fields`.
        traces: keeps any programs for the batch's other replicates.
    """
    is_shared = np.zeros(record.count, bool)
    if varied is not None:
        example = Linearised(design, None, header.split(record["params"][:1]), header.fixed)
        if is_on_a_device(varied.y) and not OnADevice.suits(example):
            varied = jax.tree.map(np.asarray, varied)
        is_shared = sharing.alike(example, varied, once(traces, "alike", dict))
        shared = np.flatnonzero(is_shared)
        yield from _of_those_alike(design, varied, shared, header, record, wanted, traces)
    for place in np.flatnonzero(~is_shared).tolist():
        own = Corrections.of_one(design_of(place), header, record.take([place]))
        yield np.array([place]), own.fields(wanted)


def _of_those_alike(
    design: Design,
    varied: Varied,
    shared: np.ndarray,
    header: Header,
    record: Record,
    wanted: str,
    traces: Traces,
) -> Iterator[tuple[np.ndarray, Columns]]:
    """Yield the fields of the `shared` replicates: from their fits if those have them, else from
    the device that has their data, and else from the host."""
    is_usual = len(shared) and wanted == "test_cov"
    if is_usual and (fields := _from_the_fits(design, header, record.take(shared))):
        yield shared, fields
        return
    if is_on_a_device(varied.y):
        left = []
        for places in _in_equal_parts(shared, _together_on_a_device(design)):
            own = record.take(places)
            is_whole = is_everything(places, len(varied.y))
            part = varied if is_whole else jax.tree.map(itemgetter(places), varied)
            linearised = OnADevice(design, part, header.split(own["params"]), header.fixed, traces)
            if linearised.loses_a_residual:
                left += places.tolist()
            else:
                yield places, Corrections(linearised, header, own).fields(wanted)
        shared = np.array(left, int)
    for places in _in_equal_parts(shared, _together(design)):
        own = record.take(places)
        params = header.split(own["params"])
        on_the_host = Linearised(design, take(varied, places), params, header.fixed)
        yield places, Corrections(on_the_host, header, own).fields(wanted)


def _in_equal_parts(places: np.ndarray, longest: int) -> list[np.ndarray]:
    return np.array_split(places, ceil_div(len(places), longest)) if len(places) else []


def _together_on_a_device(design: Design) -> int:
    values = design.predictors.main.x.size + len(design.frame)
    return max(int(_ON_A_DEVICE / max(values, _entries(design))), 1)


def _entries(design: Design) -> float:
    """Return the number of entries in a replicate's matrices of several groupings, or 1 if it has
    at most one grouping."""
    groupings = design.predictors.groupings
    if len(groupings) <= 1:
        return 1
    sizes = [len(grouping.effects) for grouping in groupings]
    return clustering.entries([grouping.codes for grouping in groupings], sizes)


def _together(design: Design) -> int:
    count = _AT_ONCE // len(design.frame)
    if is_normal(design):
        count *= _MORE_IF_NORMAL
    entries = max(_entries(design), len(design.predictors.names) ** 2)
    return max(min(count, int(_MOST_ENTRIES / entries)), 1)
