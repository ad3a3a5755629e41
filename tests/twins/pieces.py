"""Log-densities for NumPy or JAX, and the forward algorithm. None of it is the package's."""

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special


def normal(xp, x, mean, sd):
    return -(((x - mean) / sd) ** 2) / 2 - xp.log(sd) - np.log(2 * np.pi) / 2


def laplace(xp, x, centre, scale):
    return -xp.abs(x - centre) / scale - xp.log(2 * scale)


def poisson(xp, y, eta):
    special = jax.scipy.special if xp is jnp else scipy.special
    return y * eta - xp.exp(eta) - special.gammaln(y + 1.0)


def forward(initial, steps, emissions):
    """Log-weights of the first state, of each step or of all, and of each row."""
    steps = np.broadcast_to(steps, (len(emissions), len(initial), len(initial)))
    alpha = initial + emissions[0]
    for step, emission in zip(steps[1:], emissions[1:], strict=True):
        alpha = np.logaddexp.reduce(alpha[:, None] + step, 0) + emission
    return np.logaddexp.reduce(alpha)


def choice(variant, purpose, options):
    """One of the options. Successive variants take each in turn, in an order of the purpose's."""
    turn, place = divmod(variant, len(options))
    order = np.random.default_rng([turn, *purpose.encode()]).permutation(len(options))
    return options[order[place]]
