"""The random terms of a formula, gathered by grouping."""

import math
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mcem_jax import labels
from mcem_jax.arrays import Columns, Numbers, Values, namespace
from mcem_jax.glmm.design.evaluation import Evaluator
from mcem_jax.glmm.design.loadings import Loadings
from mcem_jax.glmm.design.matrices import Matrix, orthonormalising
from mcem_jax.glmm.design.migration import FirstDialect
from mcem_jax.glmm.formula.formula import MAIN, Formula, RandomTerm
from mcem_jax.glmm.frame import Factor, Frame
from mcem_jax.glmm.supports import Spread
from mcem_jax.kernels import by_place
from mcem_jax.model.space import Entry
from mcem_jax.model.supports import positive

if TYPE_CHECKING:
    from scipy.sparse import csr_array

JITTER = 1e-9  # keeps a singular covariance invertible
MOST_EFFECTS = 20  # in one level
_OTHER_SD = 0.4  # to start from, on the scale of the zeros' logit or the log dispersion
_WELL_SEEN = 30  # an effect's prior over its posterior variance


class Grouping:
    """One set of levels with its effects: `z` is (rows, effects), never rows by levels.

    Its levels are independent, so each is one of the `groups`. See `structures` for any others.
    """

    extras: tuple[Entry, ...] = ()  # parameters beyond those of the effects' covariance

    def __init__(
        self, terms: list[RandomTerm], evaluator: Evaluator, old: FirstDialect | None
    ) -> None:
        self.columns, self.evaluator = terms[0].grouping, evaluator
        self.name, self.factors = ":".join(self.columns), self._factors(evaluator.training)
        self.codes = self.factors[0].codes
        for factor in self.factors[1:]:
            pairs = self.codes * len(factor.levels) + factor.codes
            self.codes = np.unique(pairs, return_inverse=True)[1]
        example = np.zeros(self.codes.max() + 1, int)
        example[self.codes] = np.arange(len(self.codes))
        self.levels = np.column_stack([factor.codes[example] for factor in self.factors])
        if len(self.levels) < 2 and not terms[0].structure:
            raise ValueError(
                f"the grouping {self.name!r} has only one level, so its variance cannot be "
                "estimated; remove that term"
            )
        self.matrices, self.blocks = old.random(self.name) if old else _blocks(terms, evaluator)
        self.effects = [name for block in self.blocks for name in block]
        pairs = zip(terms, self.matrices, strict=False)
        self.components = tuple(term.component for term, matrix in pairs for _ in matrix.names)
        self.is_plain = set(self.components) == {MAIN}
        if len(set(self.effects)) < len(self.effects):
            raise ValueError(
                f"the grouping {self.name!r} gets the same effect twice; a second term for it "
                f"should drop its intercept, as in (0 + x|{self.name})"
            )
        if not 0 < len(self.effects) <= MOST_EFFECTS:
            raise ValueError(
                f"the grouping {self.name!r} has {len(self.effects)} effects in each level; "
                f"it needs from 1 to the limit of {MOST_EFFECTS}"
            )
        self.groups = np.arange(len(self.levels))
        self.z = np.hstack([matrix.values for matrix in self.matrices])
        self.entries = tuple(self._entries())
        keys = tuple(entry.name for entry in self.entries)
        self.loadings = Loadings(
            f"g {self.name}", keys, len(self.effects), self.effects == ["1"], self.components
        )

    def _factors(self, frame: Frame) -> list[Factor]:
        return [frame.factor(name) for name in self.columns]

    def _entries(self) -> Iterator[Entry]:
        for named, part in zip(self.blocks, self.parts, strict=True):
            component = self.components[part.start]
            block = [name.removeprefix(component) for name in named]
            sds = [f"{component}sd({name}|{self.name})" for name in block]
            if len(block) == 1:
                yield Entry(sds[0], positive())
                continue
            pairs = zip(*np.tril_indices(len(block), -1), strict=True)
            cors = [f"{component}cor({block[j]},{block[i]}|{self.name})" for i, j in pairs]
            yield Entry(sds[0], Spread((len(block), len(block))), (*sds, *cors))

    @property
    def labels(self) -> np.ndarray:
        parts = [
            f.levels[codes].tolist() for f, codes in zip(self.factors, self.levels.T, strict=True)
        ]
        if len(parts) == 1:
            return np.fromiter(parts[0], object)
        return np.array([":".join(map(str, level)) for level in zip(*parts, strict=True)], object)

    @cached_property
    def parts(self) -> list[slice]:
        """Where each block's effects are."""
        ends = np.cumsum([len(block) for block in self.blocks]).tolist()
        return [slice(end - len(block), end) for end, block in zip(ends, self.blocks, strict=True)]

    @cached_property
    def basis(self) -> np.ndarray:
        """(effects, effects): within each block, `z @ basis` is orthogonal with mean square 1."""
        whole = np.zeros((len(self.effects),) * 2)
        for part in self.parts:
            whole[part, part] = orthonormalising(self.z[:, part])
        return whole

    def rough_root(self, residuals: Values, information: Numbers, sd: Numbers) -> Values:
        """A guess at a root of the standard effects' covariance, from rows that each have this
        `information`. Each column has length `sd`, unless the rows show the levels' effects well.
        Several responses may be on a first axis.

        The direction of most variance comes first. Behind a small first pivot, a triangular root
        turns on a circle with little change in the likelihood, and Newton steps creep around it.
        """
        xp, identity = namespace(residuals), np.eye(len(self.effects))
        each = np.ones((*residuals.shape[:-1], 1, 1))
        information, sd = (each * xp.asarray(value)[..., None, None] for value in (information, sd))
        of_a_level = information * len(self.codes) / len(self.levels)
        is_well_seen = ~(of_a_level * sd**2 < _WELL_SEEN)
        if not self.is_plain or (len(identity) == 1 and xp is np and not is_well_seen.any()):
            return identity * np.where([c == MAIN for c in self.components], sd, _OTHER_SD)
        z, prior = self.z @ self.basis, identity / (information * sd**2)
        sums = level_sums(residuals[..., None, :] * z.T, self.codes).mT
        precisions = by_level(z, z, self.codes) + prior[..., None, :, :]
        effects = xp.linalg.solve(precisions, sums[..., None])[..., 0]
        moments = effects.mT @ effects / len(self.levels)
        root = xp.zeros_like(moments)
        for part in self.parts:
            variances, directions = xp.linalg.eigh(moments[..., part, part])
            seen = xp.sqrt(xp.maximum(variances[..., None, :], 1 / of_a_level))
            block = (directions * xp.where(is_well_seen, seen, sd))[..., ::-1]
            root += identity[:, part] @ block @ identity[part]
        return root

    def start(self, sd: Numbers) -> list[Numbers]:
        """Free coordinates at which each effect moves the linear predictor by about `sd`."""
        wanted = (sd if component == MAIN else _OTHER_SD for component in self.components)
        sizes = iter(np.sqrt((self.z**2).mean(0)))
        free: list[Numbers] = []
        for block in self.blocks:
            free += [namespace(sd).log(next(wanted) / (next(sizes) or 1)) for _ in block]
            free += [0.0] * (len(block) * (len(block) - 1) // 2)
        return free

    def extras_start(self, residuals: np.ndarray) -> list[Numbers]:
        """Return the free coordinates of the `extras`, given the rows' residuals."""
        return []

    def pairs(
        self, first: np.ndarray, second: np.ndarray
    ) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Return the keys of pairs of levels, such as their distances, and their weights. In one
        group, two levels have the `covariance` times that weight and their key's correlation."""
        return 0.0, 1.0

    def correlations(self, params: Columns, keys: np.ndarray) -> np.ndarray:
        """Return one for each key, after any axes of the parameters."""
        return np.ones(keys.shape)

    def mixed(self, params: Columns, white: Values) -> Values:
        """Return standard normal effects, (..., levels, effects), with those correlations."""
        return white

    @property
    def spread(self) -> np.ndarray:
        """Each level's multiple of the `covariance`."""
        return np.ones(len(self.levels))

    def covariance(self, params: Columns) -> np.ndarray:
        """Of one level's effects, from the parameters as users read them."""
        whole = np.zeros((len(self.effects),) * 2)
        for part, entry in zip(self.parts, self.entries, strict=True):
            values = np.array([params[name] for name in entry.names], float)
            if isinstance(entry.support, Spread):
                whole[part, part] = entry.support.matrix(values)
            else:
                whole[part, part] = values**2
        return whole

    def acts_on(self, component: str) -> np.ndarray:
        """Which effects are in this component's linear predictor."""
        return np.array(self.components) == component

    def on(self, frame: Frame) -> np.ndarray:
        return np.hstack([matrix.on(frame) for matrix in self.matrices])

    def precision(self, params: Columns) -> "csr_array":
        """Of all the effects, level after level, as a sparse matrix. A variance of 0 is tiny."""
        from scipy import sparse

        cov = self.covariance(params)
        cov += np.diag(JITTER * np.diag(cov) + JITTER**2 / (self.z**2).mean(0))
        return sparse.kron(sparse.eye_array(len(self.levels)), np.linalg.inv(cov))

    def effects_on(self, frame: Frame, params: Columns, effects: np.ndarray) -> np.ndarray:
        """Return (rows, effects), the `link` times the levels' effects."""
        with_an_unseen_level = np.vstack([effects, np.zeros(len(self.effects))])
        return with_an_unseen_level[self.codes_on(frame)]

    def link(self, frame: Frame, params: Columns) -> tuple["csr_array", np.ndarray]:
        """New rows' effects as a sparse matrix times the levels', and the share of their variance
        that this leaves out."""
        from scipy import sparse

        codes = self.codes_on(frame)
        rows, shape = np.flatnonzero(codes >= 0), (len(frame), len(self.levels))
        indicators = sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), shape)
        return indicators, 1.0 * (codes < 0)

    def codes_on(self, frame: Frame) -> np.ndarray:
        """Each new row's level, or -1 for a level that the fit never saw."""
        if frame is self.evaluator.training:
            return self.codes
        place = {tuple(level): index for index, level in enumerate(self.levels.tolist())}
        return np.array([place.get(row, -1) for row in self._labels_on(frame)])

    def _labels_on(self, frame: Frame) -> Iterator[tuple[int, ...]]:
        """For each new row, the code of its label in each of the grouping's columns."""
        pairs = zip(self.columns, self.factors, strict=False)
        codes = [
            _codes_among(name, trained, frame.factor(name)).tolist() for name, trained in pairs
        ]
        return zip(*codes, strict=True)


def level_sums(values: Values, codes: np.ndarray) -> Values:
    """(..., levels), from (..., rows)."""
    if not isinstance(values, np.ndarray):
        return by_place.sums(values, codes, codes.max() + 1, -1)
    steps = np.diff(codes, prepend=-1)
    if steps.min() >= 0 and steps.max() == 1:  # the rows are in order, and no level is empty
        return np.add.reduceat(values, np.flatnonzero(steps), axis=-1, dtype=float)
    levels, series = codes.max() + 1, math.prod(values.shape[:-1])
    places = codes + levels * np.arange(series)[:, None]
    sums = np.bincount(places.ravel(), values.ravel(), series * levels)
    return sums.reshape(*values.shape[:-1], levels)


def refines(fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Return whether each level of one set of codes lies within a level of the other."""
    of_a_level = np.zeros(fine.max() + 1, int)
    of_a_level[fine] = coarse
    return bool((of_a_level[fine] == coarse).all())


def by_level(z: np.ndarray, w: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """(levels, z's columns, w's columns): z'w over each level's rows."""
    return np.array([[np.bincount(codes, a * b) for b in w.T] for a in z.T]).transpose(2, 0, 1)


def _blocks(terms: list[RandomTerm], evaluator: Evaluator) -> tuple[list[Matrix], list[list[str]]]:
    """The terms' matrices, and their effects in sets that are correlated."""
    matrices, blocks = [], []
    for term in terms:
        matrix = Matrix.of(term.terms, evaluator)
        matrix.drop_aliased()
        matrices.append(matrix)
        names = [term.component + ("1" if name == "Intercept" else name) for name in matrix.names]
        blocks += [names] if term.correlated and names else [[name] for name in names]
    return matrices, blocks


def _codes_among(column: str, trained: Factor, new: Factor) -> np.ndarray:
    """Each new row's position among the trained labels, or -1, unless that looks like a slip."""
    known, given = trained.levels.tolist(), new.levels.tolist()
    places = labels.positions(known, given, column)
    unseen = [label for label, place in zip(given, places, strict=True) if place < 0]
    strangers = set(unseen)
    for old, label in labels.lookalikes([*known, *unseen]) if unseen else ():
        if label in strangers and old not in strangers:
            raise ValueError(
                f"column {column!r} has the label {label!r} where the fit had {old!r}; write it "
                "the same way, or give a new group a name of its own"
            )
    if len(unseen) == len(given) > 1:
        message = (
            f"no label in column {column!r}, such as {given[0]!r}, is one of the fit's, such as "
            f'{known[0]!r}; if all the groups are new, ask for level="population"'
        )
        if isinstance(known[0], str) != isinstance(given[0], str):
            raise ValueError(message)
        warnings.warn(message, stacklevel=2)
    return places[new.codes]


def gathered(formula: Formula) -> list[list[RandomTerm]]:
    """Return the terms that have no structure, by their groupings."""
    found: dict[frozenset[str], list[RandomTerm]] = {}
    for term in formula.random:
        if not term.structure:
            found.setdefault(frozenset(term.grouping), []).append(term)
    return list(found.values())
