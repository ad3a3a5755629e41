"""The options that `fit` and `fit_many` share, checked and put together."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from mcem_jax import checks, methods
from mcem_jax.caution import Caution
from mcem_jax.control import Precision, ToPrecision
from mcem_jax.engine import fixing, restart
from mcem_jax.engine.identity import has_users_code, identified
from mcem_jax.kernels.restraint import Restraint
from mcem_jax.model.models import BaseModel, Traces, once
from mcem_jax.model.problem import Bound, JointProblem, Problem
from mcem_jax.parts.method import Method
from mcem_jax.samplers import Auto
from mcem_jax.tracing import signature
from mcem_jax.updates import Newton


class _Default(float):
    """A default that can be told from the same number given on purpose."""


PRECISION = _Default(0.01)
_MOST_SCORES = 2**26  # each takes a few hundred bytes while a block of draws is summed


def _over(usual: dict[str, Any], start: Any) -> Any:
    return usual if start is None else usual | dict(start) if isinstance(start, Mapping) else start


def _check_size(problem: Problem) -> None:
    if problem.space.size * problem.units > _MOST_SCORES:
        raise ValueError(
            f"{problem.space.size:,} parameters times about {problem.units:,} levels is past the "
            f"limit of {_MOST_SCORES:,}; fit a sample of the levels, or fewer parameters"
        )


class Start(NamedTuple):
    theta: np.ndarray
    movable: np.ndarray  # the coordinates that a second start may change
    restraint: Restraint | None


@dataclass
class Request:
    model: BaseModel
    method: Method
    seed: int
    start: Any
    wide: bool  # whether the caller has 64-bit JAX on
    fixed: Any = None
    log_prior: Any = None
    traces: Traces = field(default_factory=dict)
    notes: dict[str, None] = field(default_factory=dict)
    count: int = 1  # of the replicates
    reaches: list[float] = field(default_factory=list)  # for a batch: each start's `reach`
    caution: Caution = Caution.NONE

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"traces": {}}  # a worker traces for itself

    @classmethod
    def of(
        cls,
        model: Any,
        method: Method | str | None,
        seed: int,
        start: Any,
        precision: float,
        fixed: Any = None,
        log_prior: Any = None,
        **budgets: int | None,
    ) -> "Request":
        if not isinstance(model, BaseModel):
            raise ValueError(
                "model must come from mc.Model, mc.Hierarchical, mc.StateSpace or mc.glmm, "
                f"not {model!r}"
            )
        checks.whole("seed", seed, 0)
        if model.start is not None:
            start = (
                [_over(model.start, one) for one in start]
                if isinstance(start, list)
                else _over(model.start, start)
            )
        if method is None or isinstance(method, str):
            method = methods.named(method or "auto")
        if not isinstance(method, Method):
            raise ValueError(f"method must be a preset's name or an mc.Method, not {method!r}")
        if not isinstance(precision, _Default):
            if not isinstance(method.stop, Precision):
                raise ValueError(
                    f"precision belongs to the default method; this one stops by "
                    f"{type(method.stop).__name__}, so set that rule's own tolerance"
                )
            method = method.replace(stop=Precision(precision))
            if isinstance(method.draws, ToPrecision):
                method = method.replace(draws=ToPrecision(precision))
        for name, value in budgets.items():
            if value is not None:
                checks.whole(name, value)
                method = method.replace(**{name: value})
        if not (log_prior is None or callable(log_prior)):
            raise ValueError(f"log_prior must be a function of the parameters, not {log_prior!r}")
        if (fixed is not None or log_prior is not None) and not isinstance(method.update, Newton):
            raise ValueError(
                "fixed and log_prior belong to the default method; for another, write the value "
                "or the penalty into the model's density"
            )
        wide = jax.dtypes.canonicalize_dtype(float) == np.float64
        return cls(model, method, int(seed), start, wide, fixed, log_prior)

    @property
    def is_restrained(self) -> bool:
        return self.fixed is not None or self.log_prior is not None

    @property
    def written_traces(self) -> Traces:
        """Those of the check, which shares none with the kernels."""
        return once(self.traces, "as written", dict)

    def careful(self, caution: Caution) -> "Request":
        """The same request with this further caution."""
        if not (new := caution & ~self.caution):
            return self

        def make() -> Request:
            model = self.model.guarded() if Caution.GUARDED in new else self.model
            return replace(self, model=model, caution=self.caution | new, traces={})

        return once(self.traces, new, make)

    def bind(self, data: Any, padding: str = "fine") -> Bound:
        """The data joined to the model, in the form that suits the method and the caution."""
        bound = self._bind(data, padding)
        if not self.caution:
            return bound
        problem = bound.problem.replace(caution=self.caution)
        if Caution.PLAIN in self.caution:
            problem = problem.replace(apart=once(self.traces, "apart", object))
            if isinstance(problem, JointProblem):
                problem = problem.replace(separable=False)
        return bound._replace(problem=problem)

    def _bind(self, data: Any, padding: str) -> Bound:
        """Published methods and users' own parts see the parameters as the model states them."""
        method, plain = self.method, Caution.PLAIN in self.caution
        if method.sampler.unpadded or plain:
            padding = "none"
        if method.update.reports and not has_users_code(method):
            undecided = isinstance(method.sampler, Auto) and not plain
            bind = self.model.bind_units if undecided else self.model.bind_standard
            bound = bind(data, padding, self.traces)
        else:
            bound = self.model.bind(data, "fine" if padding == "shared" else padding, self.traces)
        if bound.design is None:
            return bound
        held = ~np.isnan(fixing.targets(bound.space, {} if self.fixed is None else self.fixed))
        return bound.design.under(bound, held, self.log_prior is not None)

    def begin(self, bound: Bound, start: Any, reach: float = 1) -> Start:
        theta, movable = self.starting(bound, start, reach)
        if not self.is_restrained:
            return Start(theta, movable, None)
        values = fixing.targets(bound.space, {} if self.fixed is None else self.fixed)
        theta, restraint = fixing.restrained(bound, theta, values, self.prior(bound))
        return Start(theta, movable & ~restraint.held, restraint)

    def prior(self, bound: Bound) -> Any:
        if self.log_prior is None:
            return None
        return once(self.traces, "prior", lambda: fixing.traced_prior(bound.space, self.log_prior))

    def resolve(self, problem: Problem) -> Method:
        """The method with every choice made for this problem."""
        if (key := ("method", signature(problem))) not in self.traces:
            _check_size(problem)
            self.traces[key] = identified(self.method.resolve(problem), problem)
        return self.traces[key]

    def reach(self, bound: Bound, start: Any) -> float:
        """How much of the way from the default start to this one the fit begins: all of it, unless
        the density overflows there, which would take Newton's method hundreds of steps to leave."""
        theta, usual = self.starting(bound, start)[0], self.starting(bound, None)[0]
        if start is self.model.start or not getattr(self.method.update, "move", False):
            return 1.0
        share = restart.reach(bound.problem, usual, theta, bound.design is not None)
        if share < 1:
            note = f"the fit began only {share:.2g} of the way from the default start to yours"
            self.notes[f"{note}, at which the density overflows"] = None
        return share

    def starting(self, bound: Bound, start: Any, reach: float = 1) -> tuple[np.ndarray, np.ndarray]:
        """The start in free coordinates, and which of them a second start may change."""
        if reach < 1:
            (theta, movable), usual = self.starting(bound, start), self.starting(bound, None)[0]
            return usual + reach * (theta - usual), movable
        space = bound.space
        if self.fixed is not None:
            start = fixing.with_room(space, start, fixing.targets(space, self.fixed))
        if bound.design is not None:  # a formula's default start comes from its data
            theta = space.start(start, bound.start)
            theta = theta if bound.standard is None else bound.standard.start(theta, start)
            return theta, np.zeros(len(theta), bool)
        chosen = space.start(start, np.full(space.size, np.nan))
        return np.where(np.isnan(chosen), bound.start, chosen), np.isnan(chosen)
