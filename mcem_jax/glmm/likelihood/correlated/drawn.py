"""A hierarchical problem in which some terms' levels are correlated."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, Values, namespace
from mcem_jax.glmm.design.groupings import Grouping, refines
from mcem_jax.glmm.design.structures.base import Correlated, root_of
from mcem_jax.glmm.design.structures.field import Field
from mcem_jax.glmm.design.structures.series import Series, chained
from mcem_jax.glmm.likelihood import coordinates
from mcem_jax.kernels.normal import clustering
from mcem_jax.model.densities import normal
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Band, Clusters, Latents, Term
from mcem_jax.model.problems.rooted import RootedProblem, owners_of_normals
from mcem_jax.model.space import Space, Value
from mcem_jax.model.structure import sparsity
from mcem_jax.model.supports import real
from mcem_jax.node import static
from mcem_jax.written.density import Term as WrittenTerm
from mcem_jax.written.density import Written

_HUB = 64  # a latent that touches more others goes in the band's border, if those are few
# Up to so many effects in a cluster, dense matrices serve a series better than its band does.
_SHORT = 400


class Link(NamedTuple):
    """A structure, by its term's place, its parameter's name and its decay, if it has those."""

    term: int
    name: str
    decay: Callable[[Array, Array], Array] | None


class CorrelatedProblem(RootedProblem):
    """All the latents of `inner` in one vector.

    A series' latents are its standard effects, which become a Markov chain and keep a banded
    Hessian. Any other structure's are independent, and its root gives the effects.
    """

    links: tuple[Link, ...] = static()  # the series
    mixings: tuple[Link, ...] = static()  # the others
    gaps: tuple[Array, ...]  # for each link: each level's time since the one before, or 0
    matrices: tuple[Array, ...]  # for each mixing: its distances if it has a decay, or its root
    groups: tuple[Array, ...]  # for each term, those of its levels

    @classmethod
    def of(
        cls, inner: GroupedProblem, groupings: list[Grouping], names: list[str]
    ) -> "CorrelatedProblem":
        """The `names` are those of each grouping's rho or range in the problem's space."""
        gaps, matrices, counts = {}, {}, [term.levels for term in inner.terms]
        for at, (own, name) in enumerate(zip(groupings, names, strict=True)):
            if isinstance(own, Series):
                gaps[Link(at, name, own.decay)] = own.gaps
            elif isinstance(own, Field):
                matrices[Link(at, name, own.decay)] = own.distances
            elif isinstance(own, Correlated):
                matrices[Link(at, "", None)] = root = own.root({})
                counts[at] = root.shape[1]
        shapes = [(term.space.size, count) for term, count in zip(inner.terms, counts, strict=True)]
        size = sum(dim * count for dim, count in shapes)
        owners = _clusters_of_levels(groupings)
        widest = sum(
            dim * np.bincount(owners_of_normals(own, count)).max()
            for own, (dim, count) in zip(owners, shapes, strict=True)
        )
        shared = ("space", "closed", "work", "dtype", "data", "held", "known_status", "scaling")
        return cls(
            terms=(Term("effects", Space.of(real(size), "effects"), 1),),
            band=_band(groupings, shapes),
            links=tuple(gaps),
            mixings=tuple(matrices),
            counts=tuple(counts),
            owners=owners,
            widest=int(widest),
            inner=inner,
            gaps=tuple(gaps.values()),
            matrices=tuple(matrices.values()),
            groups=tuple(own.groups for own in groupings),
            **{name: getattr(inner, name) for name in shared},
        )

    @property
    def is_dense(self) -> bool:
        return bool(self.mixings) or self.widest <= _SHORT

    @property
    def of_roots(self) -> tuple[str, ...]:
        return tuple(link.name for link in (*self.links, *self.mixings) if link.decay)

    def roots(self, free: dict[str, float]) -> list[np.ndarray]:
        supports = {entry.name: entry.support for entry in self.space.entries}
        values = {name: coordinates.received(supports[name], own) for name, own in free.items()}
        ranks = [clustering.ranks(self.owners_of_normals(at)) for at in range(len(self.counts))]
        found = [1.0 * (own[:, None] == np.arange(own.max() + 1)) for own in ranks]
        for (term, name, decay), gaps in zip(self.links, self.gaps, strict=True):
            assert decay is not None
            carried = np.where(gaps > 0, decay(values[name], gaps), 0)
            found[term] = chained(carried, found[term])
        for link, matrix in zip(self.mixings, self.matrices, strict=True):
            root, picking = np.asarray(_root(link, values, matrix)), found[link.term]
            has_one_cluster = picking.shape[1] == len(picking)
            found[link.term] = root if has_one_cluster else root @ picking
        return found

    def _by_term(self, u: Array) -> Latents:
        shapes = [(t.space.size, n) for t, n in zip(self.inner.terms, self.counts, strict=True)]
        pieces = namespace(u).split(u, np.cumsum(np.prod(shapes, 1))[:-1])
        pairs = zip(pieces, shapes, strict=True)
        return tuple(piece.reshape(*shape, *u.shape[2:]) for piece, shape in pairs)

    def _mixed(self, theta: Array, u: Latents) -> Latents:
        """Return each term's standard effects."""
        params, mixed = self.params(theta), list(u)
        for link, matrix in zip(self.mixings, self.matrices, strict=True):
            root = _root(link, params, matrix)
            mixed[link.term] = jnp.einsum("lk,ak...->al...", root, u[link.term])
        return tuple(mixed)

    def _linkage(self, theta: Array, u: Latents) -> list[Array]:
        """For each link, (levels, draws): what it adds to each level's standard normal density."""
        params, changes = self.params(theta), []
        for (term, name, decay), gaps in zip(self.links, self.gaps, strict=True):
            assert decay is not None
            carried = jnp.where(gaps > 0, decay(params[name], gaps), 0)[:, None]
            now, before = u[term][0], jnp.roll(u[term][0], 1, 0)
            variance = 1 - carried**2
            twice_the_change = now**2 - (now - carried * before) ** 2 / variance - jnp.log(variance)
            changes.append(twice_the_change / 2)
        return changes

    def _pieces(self, theta: Array, u: Latents) -> list[Array]:
        u = self._by_term(u[0])
        priors = (self.inner.prior(theta, u, term) for term in range(len(u)))
        return [
            self.inner.row_terms(theta, self._mixed(theta, u)),
            *priors,
            *self._linkage(theta, u),
        ]

    @jax.jit
    def log_density(self, theta: Array, u: Latents) -> Array:
        first, *others = (piece.sum(0, keepdims=True) for piece in self._pieces(theta, u))
        return sum(others, first)

    def summands(self, theta: Array, u: Latents) -> Array:
        return jnp.concatenate(self._pieces(theta, u))

    def clusters(self) -> Clusters:
        pairs = zip(self.groups, self.inner.tile_codes(), strict=True)
        outermost = min((np.asarray(groups)[codes] for groups, codes in pairs), key=np.max)
        of_summands, of_levels = self.inner.clusters_by(outermost)
        for own, groups in zip(of_levels, self.groups, strict=True):
            if not (own.any() and refines(np.asarray(groups), own)):
                raise ValueError(
                    "robust standard errors need independent clusters, and here correlated "
                    "effects join them all, or are crossed with another grouping"
                )
        of_links = [of_levels[link.term] for link in self.links]
        each = zip(of_levels, self.inner.terms, strict=True)
        of_latents = np.concatenate([np.tile(own, term.space.size) for own, term in each])
        return Clusters(np.concatenate([of_summands, *of_links]), (of_latents[:, None],))

    def natural(self, u: Latents) -> dict[str, Value]:
        return self.inner.natural(self._by_term(u[0]))

    def effects(self, theta: Array, u: Latents) -> dict[str, Value]:
        return self.inner.effects(theta, self._mixed(theta, self._by_term(u[0])))

    def as_written(self, u: Latents) -> list[Array]:
        return self.inner.as_written(self._by_term(u[0]))

    def written(self, inner: Written) -> Written:
        """With each linked level's density given the one before, in place of its standard one. A
        root joins all the rows, so with one there are no terms to write."""
        if self.mixings:
            return Written([], [], is_ours=True)
        terms = list(inner.terms)
        for link, gaps in zip(self.links, self.gaps, strict=True):
            later, step = np.flatnonzero(gaps > 0), partial(_given_the_last, self.space, link)
            places = [(link.term, later - 1), (link.term, later)]
            terms.append(WrittenTerm(link.name, step, places, gaps[later]))
        return inner._replace(terms=terms)


def _clusters_of_levels(groupings: list[Grouping]) -> tuple[np.ndarray, ...]:
    """Return each level's cluster, for each term. Groups that share a row are in one cluster."""
    of_rows = [own.groups[own.codes] for own in groupings]
    # A lone grouping would be taken as one cluster, so the first is given twice.
    _, *of_groups = clustering.components([of_rows[0], *of_rows])
    return tuple(found[own.groups] for found, own in zip(of_groups, groupings, strict=True))


def _root(link: Link, params: Mapping[str, Values], matrix: Array) -> Array:
    if link.decay is None:
        return matrix
    xp = namespace(matrix, params[link.name])
    is_near = xp.isfinite(matrix)
    return root_of(link.decay(params[link.name], xp.where(is_near, matrix, 0)) * is_near)


def _given_the_last(space: Space, link: Link, theta: Array, free: list[Array], gap: Array) -> Array:
    assert link.decay is not None
    (before,), (now,) = free
    carried = link.decay(space.constrain(theta)[link.name], gap)
    return normal(now, carried * before, jnp.sqrt(1 - carried**2)) - normal(now, 0.0, 1.0)


def _band(groupings: list[Grouping], shapes: list[tuple[int, int]]) -> Band | None:
    """Return the Hessian's band. Latents behind a root touch all others, so they are its border."""
    ends = np.cumsum(np.prod(shapes, 1))
    pieces = np.split(np.arange(ends[-1]), ends[:-1])
    border, sparse, pairs = np.zeros(ends[-1], bool), [], [np.zeros((2, 0), int)]
    for grouping, piece, shape in zip(groupings, pieces, shapes, strict=True):
        if isinstance(grouping, Correlated) and not isinstance(grouping, Series):
            border[piece] = True
        else:
            sparse.append((grouping, piece.reshape(shape)))
    if border.all() or border.sum() > sparsity.LARGEST_BORDER:
        return None
    for (first, of_first), (second, of_second) in combinations_with_replacement(sparse, 2):
        a, b = np.unique([first.codes, second.codes], axis=1)
        pairs += [np.array([one[a], other[b]]) for one, other in product(of_first, of_second)]
    for grouping, places in sparse:
        if isinstance(grouping, Series):
            later = places[0, grouping.gaps > 0]
            pairs.append(np.array([later - 1, later]))
    both = np.hstack([*pairs, *(pair[::-1] for pair in pairs)])
    with_hubs = border | (np.bincount(both[0], minlength=len(border)) > _HUB)
    border = with_hubs if with_hubs.sum() <= sparsity.LARGEST_BORDER else border
    return sparsity.band_of(both[:, ~border[both].any(0)], border)
