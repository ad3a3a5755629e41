"""The shape of the weights' tail, against BlackJAX's."""

import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.diagnostics import psis_weights

from mcem_jax.inference.tails import pareto_k


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("draws", [100, 512])
def test_it_is_that_of_pareto_smoothing(draws):
    log_weights = np.random.default_rng(0).exponential([[0.1], [0.5], [1.5]], (3, draws))
    expected = [psis_weights(jnp.asarray(row))[1] for row in log_weights]
    np.testing.assert_allclose(pareto_k(log_weights), expected, atol=0.03)


def test_equal_weights_have_no_tail():
    assert pareto_k(np.zeros((1, 64))) == -np.inf
