import numpy as np
import pytest
from scipy import stats

from mcem_jax import keys


def test_it_is_splitmix64(x64):
    # The first output of the reference generator from the state 0.
    assert keys._splitmix(keys.as_key(np.zeros(2, np.uint32)), np.array(1)) == np.uint64(
        0xE220A8397B1DCDAF
    )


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
