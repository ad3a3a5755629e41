"""The Monte Carlo error of an EM-type run, carried through its linearised recursion."""

import numpy as np

from mcem_jax.parts.method import Update


def em_noise(
    update: Update, pull: np.ndarray, kick: np.ndarray, draws: np.ndarray, reused: np.ndarray
) -> np.ndarray:
    """(runs, P, P): the covariance of each run's estimate over seeds.

    Near the maximum the error follows eₜ = (I - γₜF) eₜ₋₁ + γₜεₜ. `pull` is F, the complete
    information's inverse times the observed; εₜ has covariance `kick` / mₜ, and is the last
    iteration's again where a sample is `reused`. `draws` is (runs, iterations), 0 after a run ends.
    """
    lengths = (draws > 0).sum(1)
    weights = np.zeros(draws.shape)
    for length in np.unique(lengths[lengths > 0]):
        weights[lengths == length, :length] = update.averaging(int(length))
    gains, identity = update.gains(draws.shape[1]), np.eye(pull.shape[-1])
    influence, shared, total = np.zeros((3, *pull.shape))
    size = np.zeros(len(draws))
    for t in reversed(range(draws.shape[1])):
        influence = influence + weights[:, t, None, None] * identity
        shared, size = shared + gains[t] * influence, np.maximum(size, draws[:, t])
        new = ~reused[:, t, None, None] | (t == 0)
        total = total + new * (shared @ kick @ shared.mT) / np.maximum(size, 1)[:, None, None]
        shared, size = shared * ~new, size * reused[:, t]
        influence = influence @ (identity - gains[t] * pull)
    return total
