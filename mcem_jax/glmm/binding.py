"""Making a design into a problem: its rows, its start, and the precision that it needs."""

from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mcem_jax.arrays import repeated
from mcem_jax.glmm import degeneracy, families, own_family
from mcem_jax.glmm.density import Loadings, PartsDensity, RowDensity, StandardEffect
from mcem_jax.glmm.formula import DISPERSION, MAIN, ZEROS
from mcem_jax.glmm.series import Series
from mcem_jax.glmm.standard import SMALL, Standard, slots
from mcem_jax.model.chained import ChainedProblem
from mcem_jax.model.models import Hierarchical
from mcem_jax.model.problem import Alike, Bound
from mcem_jax.model.space import Entry, Space
from mcem_jax.model.supports import real

if TYPE_CHECKING:
    from mcem_jax.glmm.design import Design

_NO_GROUPING = Loadings("g", (), 1, True, (MAIN,))
_FRAGILE = 1e3  # a response this many residual SDs from 0 keeps too few digits in float32
_LARGE_COUNT = 1e4  # its log-density's terms round by 0.01 in float32
_SHARP = 3e4  # an effect's prior over its posterior variance, from which float32 would be given up


class _Guess(NamedTuple):
    """What least squares on the working response suggests."""

    start: np.ndarray  # in the users' free coordinates
    roots: list[np.ndarray]  # see `Grouping.rough_root`
    within: float  # see `degeneracy.spread_within`
    fragile: bool


def _without_zeros(design: "Design") -> families.Response:
    """A usual value stands in for each zero that the family could not have given."""
    y = design.response.y
    if ZEROS not in design.formula.fixed or design.family.has_zeros:
        return design.response
    if not y.any():
        raise ValueError(
            f'the response is 0 throughout, which leaves "{design.family.name}" no data'
        )
    return replace(
        design.response, y=np.where(y == 0, np.sort(y[y != 0])[np.count_nonzero(y) // 2], y)
    )


def response_rows(design: "Design") -> dict[str, np.ndarray]:
    """The columns that a row's density reads beside its linear predictors."""
    rows, counts = design.family.rows(_without_zeros(design)), design.response.counts
    rows |= {} if counts is None else {"count": counts}
    return rows | ({"zero": design.response.y == 0} if ZEROS in design.formula.fixed else {})


def _guess(design: "Design", response: families.Response) -> _Guess:
    predictors, family, main = design.predictors, design.family, design.predictors.main
    working, found = family.working(response) - main.offset, predictors.groupings
    betas = [main.least_squares(working)]
    residuals = working - main.x @ betas[0]
    spread = float(np.std(residuals)) or 1.0
    within = np.nan if family.discrete else degeneracy.spread_within(predictors, working)
    noise = within if within > 0 else 0.7 * spread
    if response.ends is not None:  # the values that stand for censored rows may be all alike
        noise = max(noise, spread / 2)
    sd, own = family.start(response, spread, noise)
    if part := predictors.parts.get(ZEROS):
        share = np.clip(np.mean(design.response.y == 0) / (1 + family.has_zeros), 0.02, 0.98)
        betas.append(part.least_squares(np.log(share / (1 - share)) - part.offset))
    if part := predictors.parts.get(DISPERSION):
        betas.append(part.least_squares(own.pop(0) - part.offset))
    start = np.concatenate([*betas, *(grouping.start(sd) for grouping in found), own])

    information = family.information(response, noise) * (
        1 if response.counts is None else response.counts.mean()
    )
    per_level = len(working) / min((len(g.levels) for g in found), default=len(working))
    fragile = (working**2).max() * information > _FRAGILE**2
    fragile |= family.discrete and response.y.max() > _LARGE_COUNT
    fragile |= spread**2 * information * per_level > _SHARP
    return _Guess(
        start, [g.rough_root(residuals, information, sd) for g in found], within, bool(fragile)
    )


def bind(design: "Design", padding: str, standard: bool) -> Bound:
    """With `standard`, in the coordinates of `Standard`. The padding "shared" also makes room for
    more rows and coefficients."""
    predictors, response, count = design.predictors, _without_zeros(design), len(design.frame)
    names, found, parts = tuple(predictors.names), predictors.groupings, predictors.parts
    entries = [Entry("beta", real(len(names)), names)] if names else []
    space = users = _named(
        (*entries, *(e for g in found for e in g.entries + g.extras), *design.own)
    )
    guess, rows, way = _guess(design, response), response_rows(design), None
    rows |= {f"{channel}offset": part.offset for channel, part in parts.items()}
    series = {index: g for index, g in enumerate(found) if isinstance(g, Series)}
    if standard:
        roomy = padding == "shared" and len(parts) == 1 and not series
        room = slots(len(names), count, len(found)) if roomy else len(names)
        way = Standard(predictors, users, design.own, guess.roots, room, padding)
        rows, loadings, space = rows | way.columns(), way.loadings, way.engine_space
    else:
        loadings = tuple(grouping.loadings for grouping in found)
        rows |= {f"{channel}x": part.x for channel, part in parts.items()}
        for one, grouping in zip(loadings, found, strict=True):
            rows |= {one.key: grouping.codes, f"z {one.key}": grouping.z}
    if not found:
        loadings, rows[_NO_GROUPING.key] = (_NO_GROUPING,), np.zeros(count, int)
    if padding == "shared":
        padding = "coarse" if count <= SMALL else "fine"
    widths = (
        tuple((channel, len(part.names)) for channel, part in parts.items())
        if len(parts) > 1
        else ()
    )
    cells = way.cells.levels if way and way.cells else 0
    model = _hierarchical(own_family.as_it_is_now(design.family), loadings, widths, cells, space)
    bound = model.join(rows, _read(rows, loadings), "none" if series else padding)
    ill = way is None and any(part.ill_conditioned for part in parts.values())
    problem: Any = bound.problem.replace(fragile=guess.fragile or ill)
    if way is not None:
        verdict = degeneracy.foregone(predictors, design.family, design.response, guess.within)
        way.at_fault = np.isin(list(users.shapes), verdict.names if verdict else [])
        status = np.array(int(verdict.status if verdict else 0))
        problem = problem.replace(held=way.held, scaling=way.scaling(space), foregone=status)
    if series:
        links = {(at, f"rho {at}" if way else g.extras[0].name): g.gaps for at, g in series.items()}
        problem = ChainedProblem.of(problem, links, [grouping.codes for grouping in found])
        bound = bound._replace(written=problem.written(bound.written))
    written = bound.written._replace(is_ours=design.family.is_built_in)
    return bound._replace(
        problem=problem, start=guess.start, written=written, design=design, standard=way
    )


def bind_alike(bound: Bound, ys: np.ndarray) -> list[Alike] | None:
    """Other responses, (data sets, rows), on a bound design whose coordinates do not follow the
    response. Only the start and the verdict are worked out for each in turn."""
    design, way, problem = bound.design, bound.standard, bound.problem
    predictors, family = design.predictors, design.family
    lone = all(g.is_plain and len(g.effects) == 1 for g in predictors.groupings)
    if way is None or not (lone and degeneracy.is_simple(predictors, design.response)):
        return None
    places, starts, statuses, at_fault = [], [], [], []
    for place in np.flatnonzero(np.isfinite(ys).all(1)):
        guess = _guess(design, response := replace(design.response, y=ys[place]))
        if guess.fragile == problem.fragile:  # type: ignore[attr-defined]
            verdict = degeneracy.foregone(predictors, family, response, guess.within)
            places.append(place)
            starts.append(way.start(guess.start, roots=guess.roots))
            statuses.append(verdict.status if verdict else 0)
            at_fault.append(
                [bool(verdict and name in verdict.names) for name in bound.space.shapes]
            )
    if not places:
        return None
    problems: Any = repeated(problem, len(places))
    for name, column in family.rows(replace(design.response, y=ys[places])).items():
        if column.ndim > 1:
            problems.rows[name] = column[:, bound.source]
    problems = problems.replace(foregone=np.array(statuses, int))
    return [Alike(np.array(places), problems, np.array(starts), np.array(at_fault))]


def _read(rows: dict[str, np.ndarray], loadings: tuple[Loadings, ...]) -> list[str]:
    """The columns that the density reads."""
    unread = {one.key for one in loadings} | {
        f"z {one.key}" for one in loadings if one.intercept_only
    }
    return [name for name, column in rows.items() if name not in unread and column.size]


@lru_cache(maxsize=64)
def _named(entries: tuple[Entry, ...]) -> Space:
    names = [name for entry in entries for name in entry.scalars or (entry.name,)]
    if not names:
        raise ValueError("the formula has nothing to estimate")
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"two parameters would be called {name!r}; rename that column")
    return Space(entries)


@lru_cache(maxsize=64)
def _hierarchical(
    family: families.Family, loadings: tuple[Loadings, ...], widths: Any, cells: int, space: Space
) -> Hierarchical:
    density = (
        PartsDensity(family, loadings, widths) if widths else RowDensity(family, loadings, cells)
    )
    return Hierarchical(
        density, effects={one.key: StandardEffect(one) for one in loadings}, params=space
    )
