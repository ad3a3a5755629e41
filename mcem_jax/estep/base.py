"""The interface between the driver and the model."""

from typing import ClassVar, Generic, NamedTuple, Self

import numpy as np

from mcem_jax.arrays import Array, Columns, PyTree, among, namespace
from mcem_jax.kernels.louis import BATCHES, Moments
from mcem_jax.model.problems.problem import Latents, Problem
from mcem_jax.node import static
from mcem_jax.parts.sample import State
from mcem_jax.parts.traits import Traits


class Setting(NamedTuple):
    """The circumstances of a run that an E-step is made for."""

    is_batch: bool = False  # it has so many replicates that wide programs repay their compiling
    deadline: float = np.inf  # on the monotonic clock; past it, long work raises `OutOfTime`
    replicates: float = 1.0  # like these in the whole job, which would share any programs


class Sampling(NamedTuple):
    """Which sample to draw for each replicate."""

    key: Array
    iteration: Array
    draws: Array


class Measured(NamedTuple):
    moments: Moments
    laplace: Array  # a rough log-likelihood by which to refuse a ruinous step, or 0
    state: PyTree  # for the next iteration


class Audit(NamedTuple):
    """Whether the assumptions of an E-step held at the estimate."""

    is_too_coarse: Array  # its arithmetic was
    is_kinked: Array  # the density is not differentiable in the latents
    loglik: Array  # by the model's closed form, or NaN

    @classmethod
    def of(cls, is_too_coarse: Array, is_kinked: Array | bool = False) -> "Audit":
        """Return the audit of a model that has no closed form."""
        xp, shape = namespace(is_too_coarse), is_too_coarse.shape
        return cls(is_too_coarse, xp.broadcast_to(is_kinked, shape), xp.full(shape, np.nan))


class Probe(NamedTuple):
    """A few posterior draws of one replicate, for the check to compare with the model as written.

    Both figures are (units, draws), in float64 and with latents that do not follow θ.
    """

    u: Latents
    log_density: Array
    slope: Array  # along the direction that was asked for


class EStep(Traits, Generic[State]):
    """A way to integrate over the latents, together with the data of a stack of replicates.

    Replicates are the last axis of every array, and one fit is a stack of one. Its `State` is any
    pytree. One that is traced for a device has the same methods, on JAX's arrays.

    Attributes:
        problem: what the controller reads of the model. It need not hold the rows.
    """

    problem: Problem
    setting: Setting = static()
    is_checked: ClassVar[bool] = True  # it can `probe`
    # When it is traced, it is written for one replicate, and the driver maps it over the others.
    is_for_one: ClassVar[bool] = False

    @property
    def traits(self) -> Traits:
        return self

    def select(self, index: np.ndarray) -> Self:
        """Return the E-step of these replicates alone."""
        return among(self, index)

    def improved_start(self, theta: np.ndarray) -> np.ndarray:
        """Return a start that is nearer to the maximum, if one comes cheaply."""
        return theta

    def init(self, theta: Array, key: Array) -> State:
        raise NotImplementedError

    def expect(self, theta: Array, state: State, sampling: Sampling) -> None:
        """Begin to compile, on other threads, the programs that a run from here will need."""

    def measure(self, theta: Array, state: State, sampling: Sampling) -> Measured:
        """Return the score and the information at θ, by Fisher's and Louis's identities."""
        raise NotImplementedError

    def measure_still(self, theta: Array, state: State, sampling: Sampling) -> Moments:
        """Return the moments with latents that do not follow θ, as those of an EM step do not."""
        raise NotImplementedError

    def audit(self, theta: Array, state: State) -> Audit:
        """An E-step in float64 that needs no derivatives of the user's has nothing to find."""
        return Audit.of(namespace(theta).zeros(theta.shape[1:], bool))

    def early_audit(self, theta: np.ndarray, state: State, sampling: Sampling) -> np.ndarray:
        """Return which replicates are already known to be kinked, before this next sample.

        Latents that follow θ across a kink may never settle, so a run should not wait for its end.
        """
        return np.zeros(theta.shape[-1], bool)

    def probe(
        self, theta: np.ndarray, state: State, random: np.random.Generator, direction: np.ndarray
    ) -> Probe:
        """Probe the one replicate of this stack. θ and the `direction` have no last axis."""
        raise NotImplementedError

    def follows(self, state: State) -> bool:
        """Return whether the latents follow θ, which needs a smooth density."""
        return False

    def sensitivity(self, theta: np.ndarray, cov: np.ndarray, jacobian: np.ndarray) -> Columns:
        """Return what `after.sensitivity.of` would, if that is cheap now. These arrays have their
        replicates first."""
        return {}

    def drawing(self, draws: int) -> Self:
        """Return the traced E-step for samples of this size, if its programs depend on that."""
        return self

    @property
    def fixed_draws(self) -> int | None:
        """The one size of sample that it can draw, if there is only one."""
        return None


class ByImportance(EStep[State]):
    """An E-step whose every sample is one set of weighted draws, in four independent streams."""

    normalised = True
    refines = True

    def streams(self, problem: Problem) -> int:
        return BATCHES

    def least_blocks(self, problem: Problem) -> int:
        return 1
