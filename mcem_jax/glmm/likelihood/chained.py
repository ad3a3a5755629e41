"""A hierarchical problem in which some terms' levels follow one another in time."""

from functools import partial
from itertools import combinations_with_replacement, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcem_jax.arrays import Array, namespace
from mcem_jax.model.densities import normal
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Clusters, Latents, Problem, Term
from mcem_jax.model.space import Space, Value
from mcem_jax.model.structure import sparsity
from mcem_jax.model.supports import real
from mcem_jax.node import static
from mcem_jax.written.density import Term as WrittenTerm
from mcem_jax.written.density import Written

_HUB = 64  # a latent that touches more others goes in the band's border, if those are few


class ChainedProblem(Problem):
    """All the latents of `inner` in one vector. A linked term's standard normal effects become a
    stationary first-order autoregression."""

    links: tuple[tuple[int, str], ...] = static()  # a term, and the name of its correlation
    inner: GroupedProblem
    gaps: tuple[Array, ...]  # for each link: each level's time since the one before, or 0

    @classmethod
    def of(
        cls,
        inner: GroupedProblem,
        links: dict[tuple[int, str], np.ndarray],
        codes: list[np.ndarray],
    ) -> "ChainedProblem":
        shapes = [(term.space.size, term.levels) for term in inner.terms]
        ends = np.cumsum([dim * levels for dim, levels in shapes])
        places = [
            np.arange(end - dim * levels, end).reshape(dim, levels)
            for end, (dim, levels) in zip(ends, shapes, strict=True)
        ]
        pairs = []
        for first, second in combinations_with_replacement(range(len(codes)), 2):
            a, b = np.unique([codes[first], codes[second]], axis=1)
            pairs += [
                np.array([one[a], other[b]])
                for one, other in product(places[first], places[second])
            ]
        for (term, _), gaps in links.items():
            later = places[term][0, gaps > 0]
            pairs.append(np.array([later - 1, later]))
        both = np.hstack([*pairs, *(pair[::-1] for pair in pairs)])
        border = np.bincount(both[0]) > _HUB
        border &= border.sum() <= sparsity.LARGEST_BORDER
        shared = ("space", "closed", "work", "dtype", "data", "held", "known_status", "scaling")
        return cls(
            terms=(Term("effects", Space.of(real(int(ends[-1])), "effects"), 1),),
            band=sparsity.band_of(both[:, ~border[both].any(0)], border),
            links=tuple(links),
            inner=inner,
            gaps=tuple(links.values()),
            **{name: getattr(inner, name) for name in shared},
        )

    def _by_term(self, u: Array) -> Latents:
        ends = np.cumsum([term.space.size * term.levels for term in self.inner.terms])
        pieces = zip(namespace(u).split(u, ends[:-1]), self.inner.terms, strict=True)
        return tuple(piece.reshape(t.space.size, t.levels, *u.shape[2:]) for piece, t in pieces)

    def _linkage(self, theta: Array, u: Latents) -> list[Array]:
        """For each link, (levels, draws): what it adds to each level's standard normal density."""
        params, changes = self.params(theta), []
        for (term, name), gaps in zip(self.links, self.gaps, strict=True):
            carried = jnp.where(gaps > 0, jax.lax.pow(params[name], gaps), 0)[:, None]
            now, before = u[term][0], jnp.roll(u[term][0], 1, 0)
            variance = 1 - carried**2
            twice_the_change = now**2 - (now - carried * before) ** 2 / variance - jnp.log(variance)
            changes.append(twice_the_change / 2)
        return changes

    @jax.jit
    def log_density(self, theta: Array, u: Latents) -> Array:
        u = self._by_term(u[0])
        total = self.inner.log_density(theta, u).sum(0, keepdims=True)
        return total + sum(change.sum(0) for change in self._linkage(theta, u))

    def summands(self, theta: Array, u: Latents) -> Array:
        u = self._by_term(u[0])
        return jnp.concatenate([self.inner.summands(theta, u), *self._linkage(theta, u)])

    def clusters(self) -> Clusters:
        """A linked term's groups are its series."""
        codes = self.inner.tile_codes()
        for (term, _), gaps in zip(self.links, self.gaps, strict=True):
            codes[term] = (np.cumsum(gaps == 0) - 1)[codes[term]]
        outermost = min(codes, key=np.max)
        of_summands, of_levels = self.inner.clusters_by(outermost)
        of_links = [of_levels[term] for term, _ in self.links]
        for own, gaps in zip(of_links, self.gaps, strict=True):
            if np.diff(own)[gaps[1:] > 0].any():
                raise ValueError(
                    "robust standard errors need independent clusters, and here an ar1 series is "
                    "crossed with another grouping"
                )
        pairs = zip(of_levels, self.inner.terms, strict=True)
        of_latents = np.concatenate([np.tile(own, term.space.size) for own, term in pairs])
        return Clusters(np.concatenate([of_summands, *of_links]), (of_latents[:, None],))

    def natural(self, u: Latents) -> Any:
        return self.inner.natural(self._by_term(u[0]))

    def effects(self, theta: Array, u: Latents) -> dict[str, Value]:
        return self.inner.effects(theta, self._by_term(u[0]))

    def as_written(self, u: Latents) -> list[Array]:
        return self.inner.as_written(self._by_term(u[0]))

    def written(self, inner: Written) -> Written:
        """With each linked level's density given the one before, in place of its standard one."""
        terms = list(inner.terms)
        for (group, name), gaps in zip(self.links, self.gaps, strict=True):
            later, step = np.flatnonzero(gaps > 0), partial(_autoregression, self.space, name)
            terms.append(WrittenTerm(name, step, [(group, later - 1), (group, later)], gaps[later]))
        return inner._replace(terms=terms)


def _autoregression(space: Space, name: str, theta: Array, free: list[Array], gap: Array) -> Array:
    (before,), (now,) = free
    carried = jax.lax.pow(space.constrain(theta)[name], gap)
    return normal(now, carried * before, jnp.sqrt(1 - carried**2)) - normal(now, 0.0, 1.0)
