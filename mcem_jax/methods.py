"""Presets: each function returns a `Method`.

Every preset takes `sampler=` to replace its E-step, and all but `em` take the budgets
`max_iterations=` and `max_draws=` where a schedule does not already fix them.
"""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import ParamSpec

from mcem_jax import checks, control, samplers, updates
from mcem_jax.parts.method import Draws, Method
from mcem_jax.parts.sample import Sampler

__all__ = [
    "ascent",
    "auto",
    "booth_hobert",
    "chan_ledolter",
    "em",
    "em_gradient",
    "fixed",
    "levine_casella",
    "saem",
    "stable",
]

_Options = ParamSpec("_Options")


def _preset(function: Callable[_Options, Method]) -> Callable[_Options, Method]:
    """Refuse an option that the preset has no use for, and list the ones that it has."""

    @wraps(function)
    def checked(*arguments: _Options.args, **options: _Options.kwargs) -> Method:
        known = signature(function).parameters
        for name in options.keys() - known.keys():
            raise ValueError(
                f"{function.__name__} does not use the option {name!r}; "
                f"its options are {', '.join(known)}"
            )
        return function(*arguments, **options)

    return checked


def _sized(draws: int | Draws) -> Draws:
    return draws if isinstance(draws, Draws) else control.Fixed(draws)


@_preset
def auto(
    precision: float = 0.01,
    *,
    sampler: Sampler | None = None,
    max_iterations: int = 200,
    max_draws: int | None = None,
) -> Method:
    """The default: a sampler chosen by structure, and Newton steps until `precision` is met.

    Example:
        >>> method = mc.methods.auto(0.05, sampler=mc.samplers.Lattice(dtype="float64"))
    """
    size, stop = control.ToPrecision(precision), control.Precision(precision)
    return Method(
        sampler or samplers.Auto(), updates.Newton(), size, stop, max_iterations, max_draws
    )


@_preset
def em(iterations: int = 200) -> Method:
    """Exact EM, for a model with `expected_statistics` and `maximize` in closed form."""
    stop = control.Iterations(iterations)
    return Method(samplers.Expectation(), updates.ClosedForm(), control.NoDraws(), stop)


@_preset
def fixed(
    draws: int | Draws = 2000, iterations: int = 100, *, sampler: Sampler | None = None
) -> Method:
    """Wei and Tanner's plain MCEM. `draws` is a number, or a schedule from `control`.

    Example:
        >>> method = mc.methods.fixed(draws=mc.control.Polynomial(100, 0.5, 2), iterations=30)
    """
    stop = control.Iterations(iterations)
    return Method(sampler or samplers.Classic(), updates.Maximize(), _sized(draws), stop)


@_preset
def em_gradient(
    draws: int | Draws = control.Polynomial(200, 0.5, 2),  # noqa: B008 - parts are immutable
    iterations: int = 100,
    *,
    halvings: int = 30,
    sampler: Sampler | None = None,
) -> Method:
    """Lange's EM gradient algorithm on a Monte Carlo Q, with step halving."""
    update, stop = updates.EMGradient(halvings), control.Iterations(iterations)
    return Method(sampler or samplers.Classic(), update, _sized(draws), stop)


@_preset
def booth_hobert(
    draws: int = 100,
    *,
    alpha: float = 0.25,
    k: float = 3.0,
    epsilon: float = 0.005,
    delta: float = 0.001,
    relative_to: str = "se",
    sampler: Sampler | None = None,
    max_iterations: int | None = None,
    max_draws: int | None = None,
) -> Method:
    """Booth and Hobert (1999): grow the sample when the update is swamped by Monte Carlo error."""
    return Method(
        sampler or samplers.Classic(independent=True),
        updates.Maximize(),
        control.BoothHobert(draws, alpha, k),
        control.RelativeChange(epsilon, delta, relative_to=relative_to),
        max_iterations,
        max_draws,
    )


@_preset
def levine_casella(
    draws: int = 1000,
    *,
    alpha: float = 0.25,
    k: float = 3.0,
    burn_in: int = 15,
    epsilon: float = 0.005,
    delta: float = 0.001,
    relative_to: str = "se",
    sampler: Sampler | None = None,
    max_iterations: int | None = None,
    max_draws: int | None = None,
) -> Method:
    """Levine and Casella (2001): one Markov chain sample, reweighted and extended."""
    return Method(
        samplers.Reuse(sampler or samplers.Classic(), burn_in),
        updates.Maximize(),
        control.LevineCasella(draws, alpha, k),
        control.RelativeChange(epsilon, delta, relative_to=relative_to),
        max_iterations,
        max_draws,
    )


@_preset
def ascent(
    draws: int = 100,
    *,
    alpha: float = 0.25,
    beta: float = 0.25,
    gamma: float = 0.05,
    k: float = 3.0,
    tolerance: float = 0.001,
    sampler: Sampler | None = None,
    max_iterations: int | None = None,
    max_draws: int | None = None,
) -> Method:
    """Caffo, Jank and Jones (2005): add draws until the update ascends with high probability."""
    return Method(
        sampler or samplers.Classic(independent=True),
        updates.Maximize(),
        control.AscentBased(draws, alpha, k, beta),
        control.GainBound(tolerance, gamma),
        max_iterations,
        max_draws,
    )


@_preset
def chan_ledolter(
    draws: int = 500,
    *,
    pilot: int = 50,
    target: float = 2e-4,
    multiple: float = 2.0,
    sampler: Sampler | None = None,
    max_iterations: int | None = None,
    max_draws: int | None = None,
) -> Method:
    """Chan and Ledolter (1995): a pilot run picks m; stop when the likelihood's change is noise."""
    size = control.Pilot(draws, pilot, target)
    # The main run first gets time to forget the pilot's larger noise.
    stop = control.LikelihoodChange(multiple, pilot + 10)
    return Method(
        sampler or samplers.Classic(), updates.Maximize(), size, stop, max_iterations, max_draws
    )


@_preset
def stable(
    draws: int | Draws = control.Polynomial(200, 0.5, 2),  # noqa: B008 - parts are immutable
    iterations: int = 100,
    *,
    radius: float = 10.0,
    growth: float = 4.0,
    sampler: Sampler | None = None,
) -> Method:
    """Fort and Moulines (2003): restart on leaving a compact set, with Σ 1/mₜ finite."""
    update, stop = (
        updates.Stable(updates.Maximize(), radius, growth),
        control.Iterations(iterations),
    )
    return Method(sampler or samplers.Classic(), update, _sized(draws), stop)


@_preset
def saem(
    draws: int | Draws = 2000,
    iterations: int = 150,
    *,
    burn_in: int | None = None,
    decay: float = 1.0,
    sampler: Sampler | None = None,
) -> Method:
    """Stochastic approximation EM. The burn-in is two thirds of the iterations by default."""
    stop = control.Iterations(iterations)
    update = updates.StochasticApproximation(
        2 * iterations // 3 if burn_in is None else burn_in, decay
    )
    if update.burn_in >= iterations:
        raise ValueError(f"burn_in ({burn_in}) must be less than iterations ({iterations})")
    return Method(sampler or samplers.Classic(), update, _sized(draws), stop)


def named(name: str) -> Method:
    """The preset of this name, with its defaults."""
    checks.one_of("method", name.replace("-", "_"), __all__)
    return globals()[name.replace("-", "_")]()
