import jax
import numpy as np
import pytest
from scipy import stats

from mcem_jax import keys


def test_it_is_splitmix64(x64):
    # The first output of the reference generator from the state 0.
    assert keys._splitmix(np.zeros(2, np.uint32), np.array(1)) == np.uint64(0xE220A8397B1DCDAF)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_uniforms_are_even_unrelated_and_blind_to_spare_levels(x64, dtype):
    first, second = (keys.as_key(words) for words in keys.for_replicates(0, [0, 1]))
    padded = np.asarray(keys.uniform(first, 2, 120, 100, dtype))
    others = [
        keys.uniform(key, 2, 100, 100, dtype) for key in (first, second, keys.derive(first, 0))
    ]
    np.testing.assert_array_equal(others[0], padded[:, :100])
    assert padded.dtype == dtype and stats.kstest(padded.ravel(), "uniform").pvalue > 0.01
    assert np.abs(np.corrcoef(np.reshape(others, (6, -1))) - np.eye(6)).max() < 0.04


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (jax.random.normal, stats.norm),
        (lambda key: jax.random.normal(key, dtype="float32"), stats.norm),
        (lambda key: jax.random.gamma(key, 0.7), stats.gamma(0.7)),
        (
            lambda key: jax.vmap(jax.random.exponential)(jax.random.split(key, 3)).sum(),
            stats.gamma(3),
        ),
        # Poisson draws need Threefry. Adding a uniform spreads each count over its unit interval.
        (
            lambda key: jax.random.poisson(key, 2.0) + jax.random.uniform(keys.derive(key, 0)),
            stats.rv_histogram((stats.poisson(2).pmf(range(30)), np.arange(31)), density=False),
        ),
    ],
)
def test_users_draws_follow_their_laws(x64, draw, law):
    many = keys.split(keys.as_key(np.array([1, 2], np.uint32)), 20_000)
    assert stats.kstest(keys.quickly(jax.vmap(draw), many), law.cdf).pvalue > 0.01
