"""An AnnData as the responses: which of its matrices, and whether its rows are the table's."""

from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from mcem_jax import checks
from mcem_jax.model.data import columns

_SAME = 1e-6  # as a share, between a number and its copy in float32


@runtime_checkable
class Annotated(Protocol):
    """An AnnData, or anything like one. It may also have `layers`, `obs` and `obs_names`."""

    @property
    def X(self) -> object: ...

    @property
    def var_names(self) -> Sequence[object]: ...


def values(cells: Annotated, layer: str | None) -> object:
    layers: Mapping[str, object] = getattr(cells, "layers", {})
    names = [name for name in layers if name is not None]
    if layer is not None:
        checks.one_of("layer", layer, names)
        return layers[layer]
    if cells.X is None:
        raise ValueError(f"the AnnData has no X; give layer=, as one of {names}")
    return cells.X


def require_agreement(cells: Annotated, table: object) -> None:
    """Refuse a table that says other things of the rows than `obs` does, as one does that has been
    merged or sorted. A column may have been renamed level by level, or rescaled."""
    obs, obs_names = getattr(cells, "obs", None), getattr(cells, "obs_names", None)
    shared = [] if obs is None else columns.names_of(obs)
    for name in columns.names_of(table):
        ours = columns.read(table, name)
        if name in shared:
            theirs, where = columns.read(obs, name), f"obs[{name!r}]"
        elif obs_names is not None and _holds_the_names(ours, np.asarray(obs_names)):
            theirs, where = np.asarray(obs_names), "obs_names"
        else:
            continue
        row = _first_contradiction(ours, theirs) if ours.ndim == 1 else None
        if row is not None:
            own, other = ours[[row]].tolist()[0], theirs[[row]].tolist()[0]
            raise ValueError(
                f"the AnnData contradicts the data: in row {row}, {where} is {other!r} and column "
                f"{name!r} is {own!r}; put their rows in one order, or rename that column"
            )


def _holds_the_names(column: np.ndarray, names: np.ndarray) -> bool:
    return column.ndim == 1 and column.dtype.kind in "OU" and set(column) == set(names)


def _first_contradiction(ours: np.ndarray, theirs: np.ndarray) -> int | None:
    rows = np.flatnonzero(~columns.is_missing(ours) & ~columns.is_missing(theirs))
    ours, theirs = ours[rows], theirs[rows]
    if ours.dtype.kind in "biuf" and theirs.dtype.kind in "biuf":
        differs = ~np.isclose(ours, theirs, _SAME, 0)
        is_recoded = bool((np.diff(ours[np.lexsort([-1.0 * ours, theirs])] * 1.0) >= 0).all())
    else:
        ours, theirs = ours.astype(str), theirs.astype(str)
        differs = ours != theirs
        renamings = np.unique([theirs[differs], ours[differs]], axis=1)
        is_a_function = len(np.unique(theirs)) == np.unique([theirs, ours], axis=1).shape[1]
        is_recoded = is_a_function and not np.isin(renamings[1], renamings[0]).any()
    return int(rows[differs.argmax()]) if differs.any() and not is_recoded else None
