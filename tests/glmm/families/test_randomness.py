"""Each family's draws in NumPy, against the same draws from a key of JAX's."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

from mcem_jax.glmm import families
from mcem_jax.glmm.families.randomness import ByGenerator, ByKey
from mcem_jax.written.uncompiled import in_numpy

pytestmark = pytest.mark.usefixtures("x64")
DRAWS = 20_000
NAMES = [
    *("binomial", "beta_binomial", "ordinal", "poisson", "nbinom1", "nbinom2"),
    *("truncated_poisson", "truncated_nbinom2", "gaussian", "student_t", "lognormal"),
    *("weibull", "gamma", "beta"),
]


def by_numpy(family, params, eta, trials=None):
    random = ByGenerator(np.random.default_rng(0))
    return in_numpy(partial(family.draw, random), params, eta, trials)


@pytest.mark.parametrize(("name", "trials"), [("binomial", None), *((name, 7) for name in NAMES)])
def test_both_libraries_draw_from_one_distribution(name, trials):
    family, eta = families.family(name, None), np.full(DRAWS, 0.6)
    params = dict.fromkeys(family.own, np.array(2.5)) | {"thresholds": np.array([0.0, 1.0])}
    trials = trials and np.full(DRAWS, float(trials))
    theirs = jax.jit(family.draw)(ByKey(jax.random.key(0)), params, eta, trials)
    assert stats.ks_2samp(by_numpy(family, params, eta, trials), theirs).pvalue > 0.001


def test_a_mean_that_is_unknown_or_vast_spoils_no_other_row():
    drawn = by_numpy(families.family("poisson", None), {}, np.array([np.nan, 800.0, -800.0]))
    assert np.isnan(drawn[0]) and drawn[1] > 1e17 and drawn[2] == 0
