"""Each kind of model as the sum of terms that its documentation says it is; see `written`."""

from collections.abc import Mapping

import jax
import numpy as np

from mcem_jax.arrays import Array, Columns, Function
from mcem_jax.model.problems.grouped import Effect
from mcem_jax.model.problems.problem import scalar
from mcem_jax.model.space import Space
from mcem_jax.written.density import Term, Written


def _term(function: Function, name: str, params: Space, latent: Space) -> Function:
    """`function(params, *latents, row)` in free coordinates, less the latents' log-Jacobian."""

    def value(theta: Array, free: list[Array], row: object) -> Array:
        named, latents = params.constrain_in_a_trace(theta), map(latent.constrain, free)
        return scalar(function(named, *latents, row), name)

    return value


def _with_jacobian(term: Function, latent: Space) -> Function:
    return lambda theta, free, row: term(theta, free, row) + latent.log_jacobian(free[0])


def joint(log_joint: Function, params: Space, latent: Space, data: object) -> Written:
    """One row, which holds all the data."""
    function = _with_jacobian(_term(log_joint, "log_joint", params, latent), latent)
    row = jax.tree.map(lambda leaf: leaf[None], data)
    return Written([Term("log_joint", function, [(0, np.zeros(1, int))], row)], [1])


def grouped(
    log_lik: Function,
    effects: Mapping[str, Effect],
    params: Space,
    rows: Columns,
    codes: Columns,
    levels: list[int],
) -> Written:
    def of_a_row(theta: Array, free: list[Array], row: object) -> Array:
        pairs = zip(effects.items(), free, strict=True)
        u = {name: effect.space.constrain(own) for (name, effect), own in pairs}
        return scalar(log_lik(params.constrain_in_a_trace(theta), u, row), "log_lik")

    terms = [Term("log_lik", of_a_row, list(enumerate(codes.values())), rows)]
    for group, (name, effect) in enumerate(effects.items()):
        title = f"the log_density of effect {name!r}"
        density = _term(_without_a_row(effect.log_density), title, params, effect.space)
        places = [(group, np.arange(levels[group]))]
        terms.append(Term(title, _with_jacobian(density, effect.space), places))
    return Written(terms, levels)


def _without_a_row(log_density: Function) -> Function:
    return lambda params, u, row: log_density(params, u)


def series(
    functions: Mapping[str, Function], params: Space, state: Space, rows: Columns, first: np.ndarray
) -> Written:
    """The rows are in time order, one series after another, and `first` marks where each begins."""
    times = np.arange(len(first))
    reads = {  # the times of the states that each function is given
        "log_initial": [times[first]],
        "log_transition": [times[~first] - 1, times[~first]],
        "log_lik": [times],
    }
    terms = []
    for name, places in reads.items():
        function = _term(functions[name], name, params, state)
        if name == "log_lik":
            function = _with_jacobian(function, state)
        own = {column: values[places[-1]] for column, values in rows.items()}
        terms.append(Term(name, function, [(0, at) for at in places], own))
    states = None if state.continuous.all() else 1.0 * state.values.T
    return Written(terms, [len(first)], states=states)
