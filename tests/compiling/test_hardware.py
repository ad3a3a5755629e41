"""Programs and checkpoints on few cores, on other processors, and after other settings."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax.compiling import cache, hardware
from mcem_jax.engine.attempts.running import is_possible

SOLVES = """
import os, threading
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, numpy as np
from mcem_jax.compiling import programs

def inverses(first, second):
    return jax.numpy.linalg.inv(first), jax.numpy.linalg.inv(second)

def with_a_callback(first, second):
    jax.debug.callback(lambda: None)
    return inverses(first, second)

def run(function):
    with programs.settings():
        found = programs.call(function, stack, 2 * stack)
    print(found[1][-1, 0, 0])

stack = np.tile(np.eye(30), (2000, 1, 1))
for function in inverses, with_a_callback:
    threads = [threading.Thread(target=run, args=(function,)) for _ in range(2)]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
"""


def test_stacks_of_solves_at_once_do_not_wait_for_each_other():
    """On two cores, either program alone would never return from the usual device."""
    done = subprocess.run([sys.executable, "-c", SOLVES], capture_output=True, timeout=200)
    assert done.stdout.count(b"0.5") == 4, done.stderr


def test_a_setting_that_changes_a_program_changes_its_file(x64, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_chosen", (tmp_path, 2**20))
    model, data = mc.examples.logit_normal()
    arguments = model.bind([data]).only().problem, np.zeros(2)
    usual = cache.Entry(is_possible, arguments, "").path
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        assert usual is not None and cache.Entry(is_possible, arguments, "").path != usual
    finally:
        jax.config.update("jax_disable_most_optimizations", False)


def test_a_checkpoint_knows_a_simulator_through_rounding_and_no_further(tmp_path):
    g = np.arange(80) // 8

    def run(last_place=1.0, sd=1.0):
        def simulate(key):
            noise = jax.random.normal(key, (90,))
            return {"g": g, "y": last_place * (noise[g] + sd * noise[10:])}

        return mc.fit_many(mc.glmm("y ~ 1 + (1|g)"), simulate, replicates=30, checkpoint=tmp_path)

    first = run()
    np.testing.assert_array_equal(run(last_place=1 + 2**-22).loglik, first.loglik)
    with pytest.raises(ValueError, match="differs in its data"):
        run(sd=1.002)


def test_small_work_stays_on_the_host_unless_a_device_was_chosen(monkeypatch):
    class Card:
        platform = "gpu"

    host = jax.local_devices(backend="cpu")[0]
    monkeypatch.setattr(cache, "device", lambda: Card)
    assert hardware.device_for(1000) == host and hardware.device_for(10**7) is Card
    monkeypatch.setattr(cache, "chosen_device", lambda: Card)
    assert hardware.device_for(1000) is Card


def test_a_process_leaves_room_on_a_card_for_others():
    code = "import os, mcem_jax; print(os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'])"
    for given, expected in ({}, b"false"), ({"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}, b"true"):
        others = {name: value for name, value in os.environ.items() if "PREALLOCATE" not in name}
        found = subprocess.check_output([sys.executable, "-c", code], env=others | given)
        assert found.strip() == expected
