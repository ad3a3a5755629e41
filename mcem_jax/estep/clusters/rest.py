"""The terms of the log-likelihood that need no draws."""

from typing import NamedTuple, Self

import numpy as np

from mcem_jax.estep.clusters.design import Design, Predictors, variables
from mcem_jax.estep.clusters.layout import added


class Rest(NamedTuple):
    """Their sum, with its derivatives in ψ."""

    value: np.ndarray
    scores: np.ndarray  # (replicates, ψ, clusters)
    hessian: np.ndarray

    @classmethod
    def of(cls, design: Design, at: Predictors) -> Self:
        layout, table, spans = design.layout, design.table, design.spans
        found = design.density.expand_rest(dict(table.response), variables(at.fixed[1:]))
        counts = np.broadcast_to(table.counts, at.fixed[0].shape)
        size, owners = spans[-1].stop, layout.levels // layout.room
        scores = np.zeros((len(counts), size, layout.clusters))
        for number, slopes in found.gradient.items():
            by_row = table.designs[number] * (slopes * counts)[:, None]
            scores[:, spans[number]] = added(by_row, owners, layout.clusters)
        hessian = np.zeros((len(counts), size, size))
        for (first, second), bends in found.hessian.items():
            products = table.designs[first] * (bends * counts)[:, None] @ table.designs[second].mT
            hessian[:, spans[first], spans[second]] = products
            hessian[:, spans[second], spans[first]] = products.mT
        return cls((counts * np.asarray(found.value)).sum(1), scores, hessian)
