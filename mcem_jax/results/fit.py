"""The result of one fit."""

import copy
import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from mcem_jax import checks, labels
from mcem_jax.arrays import Columns, Params
from mcem_jax.caution import Caution
from mcem_jax.results import intervals, storage, summary
from mcem_jax.results.derived import Derived
from mcem_jax.results.profile import Profile
from mcem_jax.results.record import Header, Record
from mcem_jax.results.text import Text, inert
from mcem_jax.status import ADVICE, SUCCESSES, ConvergenceWarning, Status

if TYPE_CHECKING:
    from pandas import DataFrame

_NO_ESTIMATE = ("non_finite", "diverged", "max_seconds", "interrupted", "invalid")
_MOST_NAMED = 8  # parameters in a message


@dataclass(frozen=True)
class Trace:
    """The path of a fit. `params` has the start in row 0; the others have a row an iteration."""

    params: Columns
    draws: np.ndarray
    mcse: np.ndarray  # the greatest MCSE in standard errors; NaN except for Newton steps
    restarts: np.ndarray  # of stable MCEM, so far


@dataclass(frozen=True)
class Effects:
    """Posterior means and SDs at the estimate. For a grouping, levels are on the first axis."""

    labels: np.ndarray | None
    mean: np.ndarray
    sd: np.ndarray
    columns: list[str] | None = None  # a formula's names for the second axis
    probabilities: np.ndarray | None = None  # (rows, values), for an integer state
    path: np.ndarray | None = None  # and its most probable sequence, in the shape of `mean`

    def __getitem__(self, label: Hashable) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the SD of one level."""
        known = [] if self.labels is None else list(self.labels)
        (place,) = labels.positions(known, [label], "of these effects")
        if place < 0:
            raise KeyError(f"no level {label!r}; {checks.suggestion(label, known)}")
        return self.mean[place], self.sd[place]

    def to_frame(self) -> "DataFrame":
        """A pandas frame with a row for each level."""
        import pandas as pd

        rows = len(self.mean) if self.mean.ndim else 1
        mean, sd = self.mean.reshape(rows, -1), self.sd.reshape(rows, -1)
        names = self.columns or range(mean.shape[1])
        tags = [""] if mean.shape[1] == 1 else [f" {name}" for name in names]
        columns = {f"mean{tag}": mean[:, j] for j, tag in enumerate(tags)}
        return pd.DataFrame(columns | {f"sd{t}": sd[:, j] for j, t in enumerate(tags)}, self.labels)


@dataclass(frozen=True)
class Diagnostics:
    """How the Monte Carlo went. A figure that does not apply is NaN."""

    sampler: str
    ess: float  # independent draws that would give the least precise parameter its MCSE
    rhat: float  # of the chains' scores in the last iteration of the default method
    missing_information: float  # the greatest fraction, for the latents as the method used them
    newton_distance: float  # how far a Newton step would still move the estimate, in SEs


class AfterFit(Protocol):
    """What a fit asks of the engine later, since it takes the model and a run of its own."""

    @property
    def precision(self) -> float: ...

    def digests(self) -> dict[str, int]: ...

    def loglik(self) -> tuple[float, float]: ...

    def pareto_k(self) -> float: ...

    def effects(self) -> dict[str, Effects]: ...

    def sample_effects(self, count: int, seed: int) -> Columns: ...

    def profiles(self, params: Columns, elements: list[int], level: float) -> list[Profile]: ...


class Estimates:
    """What `Fit` and `Fits` share: `Fits` has a leading axis of replicates."""

    _header: Header
    _record: Record
    _rows: int | slice

    @cached_property
    def _se(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.cov, axis1=-2, axis2=-1))

    @cached_property
    def params(self) -> Columns:
        """The estimates, on the natural scale."""
        return self._header.split(self._record["params"][self._rows].copy())

    @cached_property
    def se(self) -> Columns:
        """Standard errors from the observed information; NaN for an estimate on an edge."""
        return self._header.split(self._se.copy())

    @cached_property
    def mcse(self) -> Columns:
        """Monte Carlo standard errors: how much the estimates vary from seed to seed."""
        return self._header.split(self._record["mcse"][self._rows].copy())

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the estimates, in the order of `names`."""
        return self._record["cov"][self._rows].copy()

    @property
    def names(self) -> list[str]:
        """A name for each scalar in `params`."""
        return list(self._header.elements)

    @property
    def n_params(self) -> int:
        return self._header.free

    @property
    def notes(self) -> list[str]:
        """What was made of the data that a reader might not expect, such as a dropped column."""
        notes = list(self._header.notes)
        count = np.count_nonzero(self._record["starts_disagree"])
        if count:
            which = "the starts" if self._rows == 0 else f"in {count:,} fits the starts"
            notes.append(
                f"{which} led to different maxima; the highest is kept, and study.multi_start "
                "tries more"
            )
        if (self._record["caution"] & Caution.PLAIN).any():
            notes.append("a shortcut disagreed with the density as written, so the fit takes none")
        if fixed := list(self._header.fixed):
            more = f" and {len(fixed) - _MOST_NAMED} more" * (len(fixed) > _MOST_NAMED)
            notes.append(f"held fixed: {', '.join(fixed[:_MOST_NAMED])}{more}")
        if self._header.penalised:
            notes.append("the fit is penalised by log_prior, which the log-likelihood leaves out")
        return notes

    def confint(
        self, level: float = 0.95, method: str = "wald", *, names: Sequence[str] | None = None
    ) -> Columns:
        """Intervals that stay inside the supports; the last axis is (lower, upper).

        Args:
            method: "wald", or "profile" for the profile likelihood, which takes several fits for
                each limit and also holds at a `boundary`.
            names: the keys of `params` to find intervals for; all by default.
        """
        checks.one_of("method", method, ("wald", "profile"))
        header = self._header
        names = [names] if isinstance(names, str) else list(names or self.params)
        for name in names:
            checks.one_of("parameter", name, header.shapes)
        ends = intervals.wald(self._record["params"][self._rows], self._se, header.bounds, level)
        if method == "profile":
            places = header.split(np.arange(len(header.elements)))
            elements = [int(at) for name in names for at in places[name].ravel()]
            ends[..., elements, :] = self._profile_limits(elements, level)
        split = header.split(np.moveaxis(ends, -1, 0))
        return {name: np.moveaxis(split[name], 0, -1) for name in names}

    def _profile_limits(self, elements: list[int], level: float) -> np.ndarray:
        raise NotImplementedError

    def summary(self) -> Text:
        raise NotImplementedError

    def __copy__(self) -> Self:
        """Unlike a pickle, a copy keeps the model."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        twin = self.__copy__()
        for name in vars(self).keys() - {"_deferred", "_member", "_engine", "_design"}:
            vars(twin)[name] = copy.deepcopy(vars(self)[name], memo)
        return twin

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class Fit(Estimates):
    """An estimate with its standard errors, Monte Carlo errors and verdict.

    Example:
        >>> fit = mc.fit(*mc.examples.logit_normal())
        >>> print(fit.confint()["beta"].round(0))
        [4. 9.]
    """

    _rows = 0
    _title = ""

    def __init__(self, header: Header, record: Record, deferred: AfterFit | None = None) -> None:
        self._header, self._record, self._deferred = header, record, deferred

    @cached_property
    def _digests(self) -> dict[str, int]:
        """Of the data's columns, for `lr_test`; none if they are not known."""
        return {} if self._deferred is None else self._deferred.digests()

    @property
    def status(self) -> str:
        return Status(self._record["status"][0]).name.lower()

    @property
    def converged(self) -> bool:
        return self.status in SUCCESSES

    @property
    def message(self) -> str:
        """For a fit that failed, the parameter at fault and what to try; else empty."""
        if self.status == "invalid":
            return inert(self._header.reasons[self._record["replicate"][0]])
        name = self._header.elements[self._record["suspect"][0]]
        on_ridge = np.array(self.names)[self._record["ridge"][0]].tolist()
        names = on_ridge[:_MOST_NAMED] if self.status == "unidentified" and on_ridge else [name]
        return ADVICE.get(self.status, "").format(name=", ".join(repr(inert(n)) for n in names))

    @property
    def iterations(self) -> int:
        return int(self._record["iterations"][0])

    @property
    def n_obs(self) -> int:
        """The rows used, or 0 if a `Model`'s data have none."""
        return int(self._record["observations"][0])

    @cached_property
    def _likelihood(self) -> tuple[float, float]:
        record = self._record
        usable = self.status not in _NO_ESTIMATE
        if np.isnan(record["loglik"][0]) and usable and self._deferred is not None:
            record["loglik"][0], record["loglik_mcse"][0] = self._deferred.loglik()
        return float(record["loglik"][0]), float(record["loglik_mcse"][0])

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate, with every constant. After a fit by Markov chains it
        is computed on first use."""
        return self._likelihood[0]

    @property
    def loglik_mcse(self) -> float:
        return self._likelihood[1]

    @property
    def aic(self) -> float:
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        return self.n_params * math.log(self.n_obs or math.nan) - 2 * self.loglik

    @cached_property
    def trace(self) -> Trace:
        record = self._record
        return Trace(
            self._header.split(record["trace_params"]),
            record["trace_draws"][1:],
            record["trace_mcse"][1:],
            np.cumsum(record["trace_restarted"][1:]),
        )

    @cached_property
    def diagnostics(self) -> Diagnostics:
        names = ("sampler", "ess", "rhat", "missing_information", "newton_distance")
        return Diagnostics(*(self._record[name][0].item() for name in names))

    @cached_property
    def effects(self) -> dict[str, Effects]:
        """The latents' posterior means and SDs, by grouping or by name; computed on first use."""
        if self._deferred is None:
            raise ValueError("a saved batch holds no effects; save a single replicate to keep them")
        return self._deferred.effects()

    @cached_property
    def pareto_k(self) -> float:
        """The heaviest tail among the units' importance weights; above 0.7 is unreliable. NaN for
        chains. Computed on first use."""
        return math.nan if self._deferred is None else self._deferred.pareto_k()

    def _check_maximum(self, purpose: str) -> None:
        if self._header.penalised and purpose == "compare":
            raise ValueError("a fit that is penalised by log_prior has no likelihood-ratio test")
        if not (self.converged or self.status == "completed"):
            raise ValueError(f"a fit with status {self.status!r} has no maximum to {purpose}")

    def _is_within(self, other: "Fit") -> bool:
        """Whether its model may be a special case of the other's."""
        return True

    @property
    def _engine(self) -> AfterFit:
        """What needs the density."""
        if self._deferred is None:
            raise ValueError("this needs the model's density, which a file cannot hold; fit again")
        return self._deferred

    def _profiles(self, elements: list[int], level: float) -> list[Profile]:
        checks.between("level", level, 0, 1)
        self._check_maximum("profile about")
        found = self._engine.profiles(self.params, elements, level)
        if lost := [one.name for one in found if np.isnan(one.lower) or np.isnan(one.upper)]:
            warnings.warn(
                f"a profile limit was not found for {lost}", ConvergenceWarning, stacklevel=3
            )
        return found

    def _profile_limits(self, elements: list[int], level: float) -> np.ndarray:
        return np.array([[one.lower, one.upper] for one in self._profiles(elements, level)])

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The profile likelihood of one of `names`, with its interval and a `plot()`."""
        checks.one_of("parameter", name, self.names)
        return self._profiles([self.names.index(name)], level)[0]

    def derive(self, function: Callable[[Params], ArrayLike]) -> Derived:
        """A JAX function of `params`, with its standard error and MCSE by the delta method."""
        estimates, mc_cov = self._record["params"][0], self._record["mc_cov"][0]
        return Derived(function, self._header, estimates, self.cov, mc_cov)

    def sample_effects(self, draws: int, seed: int = 0) -> Columns:
        """Equally weighted draws from the latents' posterior at the estimate, under the names of
        `effects`. Draws are on the first axis, and levels on the second."""
        checks.whole("draws", draws)
        checks.whole("seed", seed, 0)
        return self._engine.sample_effects(draws, seed)

    def summary(self) -> Text:
        """The estimates, the verdict and the diagnostics, as text."""
        return Text(
            "\n\n".join([summary.heading(self), summary.estimates(self), summary.footing(self)])
        )

    def __repr__(self) -> str:
        pairs = zip(self.names, self._record["params"][0], strict=True)
        shown = [f"{inert(name)}={value:.5g}" for name, value in pairs]
        if len(shown) > 2 * _MOST_NAMED:
            shown[_MOST_NAMED:] = [f"and {len(shown) - _MOST_NAMED:,} more"]
        return f"<Fit {self.status}: {', '.join(shown)}>"

    def to_frame(self) -> "DataFrame":
        """A pandas frame with a row for each scalar: its estimate, errors and Wald interval."""
        import pandas as pd

        values, mcse = self._record["params"][0], self._record["mcse"][0]
        lower, upper = intervals.wald(values, self._se, self._header.bounds, 0.95).T
        columns = {"estimate": values, "se": self._se, "mcse": mcse, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self.names)

    def _extra(self) -> tuple[storage.Json, Columns]:
        """What a subclass adds to the stored description and arrays."""
        return {}, {}

    def __getstate__(self) -> dict[str, object]:
        """What `save` keeps. A model's functions may not pickle, so they stay behind."""
        self._likelihood  # noqa: B018 - it fills the record
        names = ["_header", "_record", "_digests", "pareto_k"]
        if self._deferred is not None or "effects" in vars(self):
            names.append("effects")
        return {name: getattr(self, name) for name in names} | {"_deferred": None}

    def save(self, path: storage.PathLike) -> None:
        """Write the fit to one file, with its log-likelihood and effects; `mc.load` reads it."""
        self._likelihood  # noqa: B018 - it fills the record
        arrays, effects = dict(self._record), []
        if self._deferred is not None or "effects" in vars(self):
            for index, (name, effect) in enumerate(self.effects.items()):
                arrays |= {f"effect{index}_mean": effect.mean, f"effect{index}_sd": effect.sd}
                for part in ("probabilities", "path"):
                    if getattr(effect, part) is not None:
                        arrays[f"effect{index}_{part}"] = getattr(effect, part)
                levels = None if effect.labels is None else storage.labels_to_json(effect.labels)
                effects.append({"name": name, "labels": levels, "columns": effect.columns})
        about = {
            "header": self._header.to_json(),
            "effects": effects,
            "pareto_k": repr(self.pareto_k),
            "digests": self._digests,
        }
        described, more = self._extra()
        storage.write(path, "fit", about | described, arrays | more)

    @staticmethod
    def restore(
        about: storage.Json, arrays: Columns, make: Callable[[Header, Record], "Fit"]
    ) -> "Fit":
        """The inverse of `save`, from what `storage.read` returns. `make` gives the right class."""
        effects = {
            stored["name"]: Effects(
                stored["labels"] and storage.labels_from_json(stored["labels"]),
                arrays.pop(f"effect{index}_mean"),
                arrays.pop(f"effect{index}_sd"),
                stored["columns"],
                arrays.pop(f"effect{index}_probabilities", None),
                arrays.pop(f"effect{index}_path", None),
            )
            for index, stored in enumerate(about["effects"])
        }
        fit = make(Header.from_json(about["header"]), Record.stored(arrays))
        fit.pareto_k = float(about["pareto_k"])
        if effects:
            fit.effects = effects
        if about.get("digests"):
            fit._digests = about["digests"]
        return fit
