"""A function is known by what it computes now."""

import dataclasses
import subprocess
import sys

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mcem_jax as mc
from mcem_jax.batch import fingerprint
from mcem_jax.batch.fit_many import source_of
from mcem_jax.engine.driver.watch import Watch
from mcem_jax.engine.request import PRECISION, Request
from mcem_jax.tracing import Traced

BULLS, START = mc.examples.bulls(), {"mu": 55, "sigma2_u": 45, "sigma2_e": 260}
PLAIN = mc.methods.fixed(100, 3)


def traced(function):
    return Traced(function, "it", (np.zeros(3, "f4"),))


def test_equal_programs_and_constants_are_one_function():
    table, power = np.arange(3, dtype="f4"), 2.0

    def function(x):
        return jax.lax.map(lambda value: (value * table).sum() ** power, x)

    first = traced(function)
    assert first == traced(lambda x: function(x)) and first.portable
    power = 2.000001
    assert traced(function) != first
    power, table[0] = 2.0, 7
    assert traced(function) != first
    assert list(first(np.ones(3, "f4"))) == [9, 9, 9]
    with pytest.raises(ValueError, match="it no longer computes"):
        first(np.ones(2, "f4"))


def test_a_derivative_rule_is_part_of_a_function():
    function, slope = jax.custom_jvp(lambda x: x), 1.0
    function.defjvp(lambda x, change: (x[0], slope * change[0]))
    first = traced(function)
    slope = 2.0
    assert traced(function) != first and not first.portable
    assert traced(mc.densities.softplus).portable


def test_a_rule_that_only_a_second_derivative_reaches():
    def function(x):
        inner, outer = jax.custom_jvp(jnp.cos), jax.custom_jvp(jnp.sin)
        inner.defjvps(lambda change, value, x, bend=bend: bend * change)
        outer.defjvp(lambda x, change: (outer(*x), inner(*x) * change[0]))
        return outer(x)

    bend = 1.0
    first = traced(function)
    assert traced(function) == first and not first.portable
    bend = 2.0
    assert traced(function) != first


def test_a_function_with_a_callback_is_like_no_other():
    def function(x):
        return jax.pure_callback(np.sin, x, x)

    assert traced(function) != traced(function)


def test_a_density_in_a_loop_and_its_effects_after_the_loop():
    def log_lik(params, u, row):
        return BULLS[0].log_lik(params, u, {"y": row["y"] + shift})

    model, fits = mc.Hierarchical(log_lik, effects=BULLS[0].effects, params=BULLS[0].params), []
    for shift in (0.0, 10.0):  # noqa: B007
        fits.append(mc.fit(model, BULLS[1], start=START))
    assert fits[1].params["mu"] - fits[0].params["mu"] == pytest.approx(10, abs=0.01)
    np.testing.assert_allclose(
        fits[1].effects["bull"].mean - fits[0].effects["bull"].mean, 10, atol=0.05
    )


def test_a_simulator_in_a_loop(x64):
    def simulate(key):
        return BULLS[1] | {"y": mean + jax.random.normal(key, (35,))}

    for mean in (0.0, 50.0):
        source = source_of(
            Request.of(BULLS[0], None, 0, None, PRECISION), simulate, 1, None, Watch()
        )
        assert source.first["y"].mean() == pytest.approx(mean, abs=1)


def test_a_schedule_and_a_part_in_a_loop():
    class After(mc.control.Stop):
        def check(self, iteration, state):
            return mc.control.stop_if(iteration.index + 1 >= count), state

    method = PLAIN.replace(draws=mc.control.Schedule(lambda t: 50 * count + t), stop=After())
    for count in (2, 3):
        draws = mc.fit(*BULLS, method=method, start=START).trace.draws
        assert list(draws) == [50 * count + t for t in range(count)]


def job(model=BULLS[0], **parts):
    request = Request.of(model, PLAIN.replace(**parts), 0, START, PRECISION)
    return fingerprint.of(request, source_of(request, BULLS[1], 2, None, Watch()))


def with_closed(**changes):
    model = mc.examples.bulls()[0]
    model.closed = dataclasses.replace(model.closed, **changes)
    return model


def stop_below(limit):
    class Small(mc.control.Stop):
        def check(self, iteration, state):
            return mc.control.stop_if(jnp.abs(iteration.new - iteration.old).max() < limit), state

    return Small()


@pytest.mark.parametrize(
    ("make", "choices"),
    [
        (lambda f: job(draws=mc.control.Schedule(f)), [lambda t: 100 + t, lambda t: 100 * t]),
        (lambda f: job(update=mc.updates.Generalized(f(0.01))), [optax.adam, optax.sgd]),
        (lambda k: job(with_closed(loglik=lambda p, data: k * p["mu"])), [1.0, 2.0]),
        (lambda limit: job(stop=stop_below(limit)), [0.1, 0.2]),
    ],
    ids=["schedule", "optimiser", "closed form", "own part"],
)
def test_a_checkpoint_knows_its_job(x64, make, choices):
    first, again, second = map(make, [choices[0], *choices])
    assert first.difference(again.job) is None and first.difference(second.job)


def test_an_own_part_keeps_its_fields_in_another_process():
    class After(mc.control.Stop):
        count: int = 2

    code = "import jax, pickle, sys; print(jax.tree.map(abs, pickle.load(sys.stdin.buffer)).count)"
    sent = cloudpickle.dumps(After(-5))
    assert subprocess.check_output([sys.executable, "-c", code], input=sent).strip() == b"5"
