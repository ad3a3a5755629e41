"""Several devices, a cluster, and processes that die."""

import os
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import mcem_jax as mc
from tests import oracles

MODEL = mc.examples.logit_normal()[0]
SETS = oracles.logit_normal_sets(40)
SCRIPT = """
import os, sys, jax, mcem_jax as mc
from mcem_jax.batch.checkpoint import Checkpoint
from tests import oracles
from mcem_jax.compiling import hardware
assert jax.local_device_count() == 3
hardware.devices = lambda: tuple(jax.local_devices())  # as three accelerators would be
hardware.is_accelerator = lambda device: True
write = Checkpoint.write
def write_then_die(self, record):
    write(self, record)
    if record["replicate"][-1] == 19:
        os.kill(os.getpid(), 9)
Checkpoint.write = write_then_die
model = mc.examples.logit_normal()[0]
mc.fit_many(model, oracles.logit_normal_sets(40), batch_size=10, checkpoint=sys.argv[1], workers=1)
"""


@pytest.fixture(scope="module")
def alone():
    return mc.fit_many(MODEL, SETS, batch_size=1)


def assert_same(fits, alone):
    assert list(fits.status) == list(alone.status)
    np.testing.assert_allclose(fits.params["beta"], alone.params["beta"], rtol=2e-5)


def test_three_devices_killed_halfway_and_resumed_on_one(alone, tmp_path, pytestconfig):
    flags = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    child = subprocess.run(
        [sys.executable, "-c", SCRIPT, tmp_path], env=flags, cwd=pytestconfig.rootpath
    )
    assert child.returncode in (-9, 9) and len(list(tmp_path.iterdir())) == 2
    assert_same(mc.fit_many(MODEL, SETS, batch_size=1, checkpoint=tmp_path), alone)
    assert len(list(tmp_path.iterdir())) == 22


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_fits_a_closure_and_survives_a_dead_worker(alone, tmp_path):
    from distributed import Client, LocalCluster

    weight = 1.0
    model = mc.Hierarchical(
        lambda p, u, row: (
            weight * mc.densities.bernoulli_logit(row["y"], p["beta"] * row["x"] + u["subject"])
        ),
        effects=MODEL.effects,
        params=MODEL.params,
    )
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        address, victim = next(iter(client.run(os.getpid).items()))
        killed = []

        def kill_while_busy():
            for _ in range(6000):
                if client.processing().get(address):
                    return killed.append(os.kill(victim, 9))
                time.sleep(0.01)
            return None

        killer = threading.Thread(target=kill_while_busy)
        killer.start()
        fits = mc.fit_many(model, SETS, client=client, batch_size=1, checkpoint=tmp_path)
        killer.join()
    assert killed
    assert_same(fits, alone)
