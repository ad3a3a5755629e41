"""`glmm`: a hierarchical model from a formula."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.glmm import families
from mcem_jax.glmm.design import SIMULATED, Design
from mcem_jax.glmm.formula import Formula
from mcem_jax.glmm.prediction import response_sampler
from mcem_jax.model import columns
from mcem_jax.model.models import Hierarchical, Simulator, Traces
from mcem_jax.model.problem import Alike, Bound


class MixedModel(Hierarchical):
    """A `Hierarchical` model whose parameters and effects are settled when it meets its data."""

    def __init__(self, formula: Formula, family: families.Family) -> None:
        self.formula, self.family = formula, family

    def __repr__(self) -> str:
        return (
            f"glmm({self.formula.text!r}, family={self.family.name!r}, link={self.family.link!r})"
        )

    def bind(self, data: Any, padding: str = "fine", traces: Traces | None = None) -> Bound:
        return Design.of(self.formula, self.family, data).bind(padding)

    def bind_standard(self, data: Any, padding: str, traces: Traces) -> Bound:
        return Design.of(self.formula, self.family, data).bind(padding, standard=True)

    def bind_alike(self, bound: Bound, stacks: dict[Any, np.ndarray]) -> list[Alike] | None:
        return None

    def check_simulator(self) -> None:
        """Every formula model can simulate."""

    def simulator(self, data: Any, params: Any) -> Callable[[Array], Any]:
        """Its data sets hold the new response in a column that formula models read in place of
        their own, so that a model with another right-hand side can be fitted to them too."""
        design = Design.of(self.formula, self.family, data)
        design.bind("fine").problem.space.check_whole(params)
        draw, rows = response_sampler(design, params), np.flatnonzero(design.frame.complete)
        kept = {name: data[name] for name in columns.names_of(data) if isinstance(name, str)}
        absent = np.full(len(design.frame.complete), np.nan)
        return Simulator(
            lambda key: kept | {SIMULATED: jnp.asarray(absent).at[rows].set(draw(key))}
        )


def glmm(formula: str, family: str = "gaussian", link: str | None = None) -> MixedModel:
    """A generalised linear mixed model from an lme4 formula such as `"y ~ x + (x|g)"`.

    Args:
        formula: it is data: it may call only the listed functions, and runs no other code.
        family: gaussian, binomial, poisson, negative_binomial, gamma or ordinal.
        link: logit, probit or cloglog for binomial; identity or log for gaussian. The others have
            one link each.
    """
    return MixedModel(Formula(formula), families.family(family, link))
