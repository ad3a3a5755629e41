"""Each rule against the same formula worked out in NumPy on the same draws.

The model is y ~ N(u, 1), u ~ N(θ, I) in two dimensions, so ℓc(θ) = -|u - θ|² / 2 + constant.
"""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcem_jax as mc
from mcem_jax import control, samplers
from mcem_jax.control.adaptive import subsampled_score
from mcem_jax.control.stopping import likelihood_change
from mcem_jax.parts.method import Iteration, Step
from mcem_jax.parts.sample import Sample
from mcem_jax.status import Status

M = 128
U = np.random.default_rng(0).normal(size=(M, 2)) * [0.7, 0.4] + 1
NEW = U.mean(0)
MODEL = mc.Model(
    lambda p, u, y: (
        mc.densities.normal(u, p["theta"], 1.0) + mc.densities.normal(y, u, 1.0)
    ).sum(),
    params={"theta": mc.real(2)},
    latent=mc.real(2),
)
OLD = NEW + np.geomspace(1e-4, 0.5, 60)[:, None] * [1, -0.5]
GAINS = (((U - OLD[:, None]) ** 2).sum(2) - ((U - NEW) ** 2).sum(1)) / 2
GAIN, ASE = GAINS.mean(1), stats.sem(GAINS, axis=1)


class Known(samplers.Sampler):
    def draw(self, problem, theta, state, key, index):
        return state, samplers.Block((jnp.asarray(U.T)[:, None],), jnp.zeros((1, M)))


def at_each_old(function, index=7, sampler=None, draws=M):
    problem = MODEL.bind([np.ones(2)]).only().problem

    def one(old):
        sample = Sample(
            problem, sampler or Known(), old, (), jax.random.key(0), jnp.array(draws)
        ).keep()
        return function(Iteration(jnp.array(index), sample, Step(jnp.asarray(NEW), ())))

    return jax.jit(jax.vmap(one))(OLD)


def assert_grows_when(size, swamped):
    assert swamped.any() and not swamped.all()
    np.testing.assert_array_equal(size.draws, np.where(swamped, M + 43, M))


def test_booth_hobert(x64):
    statistic = ((NEW - OLD) @ np.linalg.inv(np.cov(U.T) / M) * (NEW - OLD)).sum(1)
    size = at_each_old(lambda it: control.BoothHobert().next(it, ()))
    assert_grows_when(size, statistic < stats.chi2.ppf(0.75, 2))


def test_levine_casella(x64):
    inside = np.abs(NEW - OLD) <= stats.norm.ppf(0.875) * U.std(0) / np.sqrt(M)
    assert_grows_when(at_each_old(lambda it: control.LevineCasella().next(it, ())), inside.all(1))


def test_the_subsample_of_a_chain_has_poisson_gaps(x64):
    class Chain(Known):
        chains = True

    errors = at_each_old(
        lambda it: subsampled_score(it.sample, it.new)[1], sampler=Chain(), draws=2000 * M
    )
    expected = np.searchsorted(np.cumsum(1 + np.sqrt(np.arange(1, 2000))), 2000)
    assert (U.std(0)[0] / errors[0, 0]) ** 2 / M == pytest.approx(expected, rel=0.08)


def test_ascent_based(x64):
    size = at_each_old(lambda it: control.AscentBased(alpha=0.25, beta=0.1).next(it, ()))
    z_alpha, z_beta = stats.norm.ppf([0.75, 0.9])
    accepted = GAIN - z_alpha * ASE > 0
    start = np.maximum(M, np.ceil(M * ASE**2 * (z_alpha + z_beta) ** 2 / GAIN**2))
    assert (start[accepted] > M).any() and not accepted.all()
    np.testing.assert_array_equal(size.repeat, ~accepted)
    np.testing.assert_array_equal(size.draws, np.where(accepted, start, M + 43))


def test_the_bound_on_the_gain(x64):
    status, _ = at_each_old(lambda it: control.GainBound().check(it, ()))
    np.testing.assert_array_equal(
        status == Status.CONVERGED, GAIN + stats.norm.ppf(0.95) * ASE < 0.001
    )


@pytest.mark.parametrize("relative_to", ["value", "se"])
def test_relative_change_three_times(x64, relative_to):
    rule = control.RelativeChange(relative_to=relative_to)
    early, last = at_each_old(lambda it: [rule.check(it, jnp.array(run))[0] for run in (1, 2)])
    se = np.sqrt(np.diag(np.linalg.inv(np.eye(2) - np.cov(U.T, ddof=0))))
    change = np.abs(NEW - OLD) / ((se if relative_to == "se" else NEW) + 0.001)
    assert not early.any()
    np.testing.assert_array_equal(last == Status.CONVERGED, change.max(1) < 0.005)


def test_chan_ledolter(x64):
    def rules(it):
        pilot = control.Pilot(M, 11, target=1e-4).next(it, (it.new, 0.0)).draws
        return (
            likelihood_change(it.sample, it.new),
            control.LikelihoodChange().check(it, it.new)[0],
            pilot,
        )

    (change, error), status, pilot = at_each_old(rules, index=10)
    ratios = np.exp(GAINS)
    expected, se = -np.log(ratios.mean(1)), stats.sem(ratios, axis=1) / ratios.mean(1)
    np.testing.assert_allclose([change, error], [expected, se], rtol=1e-5)
    np.testing.assert_array_equal(status == Status.CONVERGED, np.abs(expected) <= 2 * se)
    np.testing.assert_array_equal(pilot, np.ceil(M * np.maximum(se / np.sqrt(10) / 1e-4, 1)))


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (control.Fixed(9), 9),
        (control.Polynomial(10, 2, 2), 138),
        (control.Geometric(10, 2), 2560),
        (control.Schedule(lambda t: 3 * t + 0.5), 25),
    ],
)
def test_a_schedule_at_the_ninth_iteration(x64, rule, expected):
    assert rule.next(SimpleNamespace(index=jnp.array(7)), ()).draws == expected
