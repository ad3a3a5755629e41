"""What follows one fit: the effects' posterior, and each cluster's score."""

import numpy as np

from mcem_jax.arrays import repeated
from mcem_jax.kernels.normal import problems
from mcem_jax.kernels.normal.likelihood import chain, residual_combination
from mcem_jax.kernels.normal.matrices import Adder
from mcem_jax.model.problems.grouped import GroupedProblem
from mcem_jax.model.problems.problem import Clusters
from mcem_jax.model.space import Value


class Posterior:
    """At one θ. Lists have the groupings in the order of its `Design`, with levels first."""

    def __init__(self, problem: GroupedProblem, theta: np.ndarray) -> None:
        ((_, likelihood),) = problems.likelihoods(repeated(problem, 1))
        self.problem, self.theta = problem, theta
        self.likelihood, self.design = likelihood, likelihood.design
        self.ratios, self.variance = problems.ratios_at(problem, theta[None]), np.exp(2 * theta[-1])
        (combination,) = residual_combination(likelihood.products, theta[None])
        sizes = list(zip(self.design.codes, self.design.dims, strict=True))
        # ZᵀH⁻¹(y - Xβ), and each level's block of ZᵀH⁻¹Z. The last place takes the padding.
        pulls = [np.zeros((codes.max() + 2, dim)) for codes, dim in sizes]
        blocks = [np.zeros((codes.max() + 2, dim, dim)) for codes, dim in sizes]
        for members, solved in likelihood.solved(likelihood.products, self.ratios.entries):
            for at, levels in enumerate(members):
                pulls[at][levels] = solved.projections[at][0] @ combination
                blocks[at][levels] = solved.diagonals[at][0]
        self.pulls, self.blocks = [own[:-1] for own in pulls], [own[:-1] for own in blocks]
        self.matrices = [ratio[0] for ratio in likelihood.matrices(self.ratios.entries)]
        self.means = [pull @ ratio for pull, ratio in zip(self.pulls, self.matrices, strict=True)]

    def effects(self) -> tuple[dict[str, Value], dict[str, Value]]:
        """The means and the SDs, as `Problem.effects` names and shapes them."""
        terms = self.problem.terms
        units: dict[str, Value] = {term.name: np.eye(term.space.size) for term in terms}
        bases = self.problem.reporter.effects(units)  # from the problem's effects to the users'
        means: dict[str, Value] = {}
        sds: dict[str, Value] = {}
        for at, grouping in enumerate(self.design.order):
            term, ratio = terms[grouping], self.matrices[at]
            basis, shape = np.asarray(bases[term.name]), term.space.entries[0].support.shape
            cov = self.variance * (ratio - ratio @ self.blocks[at] @ ratio)
            variances = np.einsum("ai,lab,bi->li", basis, cov, basis)
            means[term.name] = (self.means[at] @ basis).reshape(-1, *shape)
            sds[term.name] = np.sqrt(np.maximum(variances, 0)).reshape(-1, *shape)
        return means, sds

    def scores(self, clusters: Clusters) -> np.ndarray:
        """(clusters, P)."""
        design, likelihood = self.design, self.likelihood
        owners = [clusters.of_latents[grouping] for grouping in design.order]
        count, x = clusters.size, design.x[0]

        def summed(values: np.ndarray, places: np.ndarray) -> np.ndarray:
            return Adder(places[: len(values)], count)(values[None])[0]

        marginal = design.y[0, :, 0] - x @ self.theta[: x.shape[1]]
        each = zip(design.z, self.means, design.codes, strict=True)
        conditional = marginal - sum((z[0] * mean[codes]).sum(1) for z, mean, codes in each)
        scaled, of_rows = conditional / self.variance, owners[0][design.codes[0]]
        by_entry = np.zeros((count, self.ratios.entries.shape[1]))
        for at, directions in enumerate(likelihood.directions):
            squares = self.pulls[at][:, None] * self.pulls[at][..., None] / self.variance
            slopes = np.einsum("lab,iab->li", squares - self.blocks[at], directions) / 2
            by_entry[:, likelihood.spans[at]] = summed(slopes, owners[at])
        by_coefficient = summed(x * scaled[:, None], of_rows)
        by_sigma = summed(marginal * scaled - 1, of_rows)
        scores = np.column_stack([by_coefficient, by_entry, by_sigma])
        return scores @ chain(self.ratios, len(self.theta))[0]
