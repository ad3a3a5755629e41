import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax.compiling import cache


@pytest.fixture(autouse=True)
def no_lasting_cache(monkeypatch):
    monkeypatch.setattr(cache, "_place", None)
    monkeypatch.setattr(cache, "_loaded", {})


def run(size):
    ones = np.ones(size, "float32")
    return cache.program("sum", jax.jit(lambda x: x.sum()), (ones,))(ones)


def test_the_cache_stays_within_its_size(tmp_path):
    mc.enable_cache(tmp_path)
    assert run(2) == 2
    (one,) = tmp_path.iterdir()
    mc.enable_cache(tmp_path, max_bytes=(limit := 3 * one.stat().st_size))
    assert [run(size) for size in range(3, 9)] == list(range(3, 9))
    assert not one.exists() and 0 < sum(file.stat().st_size for file in tmp_path.iterdir()) <= limit


def test_a_folder_that_cannot_be_written_is_no_obstacle(tmp_path):
    (tmp_path / "file").touch()
    mc.enable_cache(tmp_path / "file" / "below")
    assert run(2) == 2


def test_two_models_of_one_shape_are_never_confused(tmp_path, x64):
    mc.enable_cache(tmp_path)
    heights = []
    for scale in (1.0, 2.0):
        model = mc.Model(lambda p, u, y, k=scale: k * y, params={"a": mc.real()}, latent=mc.real())
        jitted = jax.jit(lambda problem: problem.log_density(np.zeros(1), (np.zeros((1, 1, 1)),)))
        problem = model.bind(3.0).problem
        heights.append(cache.program("density", jitted, (problem,))(problem).item())
    assert heights == [3, 6]


def test_a_program_from_the_cache_of_jax_is_not_stored_without_its_code(tmp_path):
    script = """
import shutil, jax, numpy as np, mcem_jax as mc
from mcem_jax.compiling import programs
mc.enable_cache("ours")
for run in range(3):
    print(programs.call(lambda x: jax.numpy.sin(x).cumsum()[-1], np.zeros(3, "f")))
    jax.clear_caches()
    if run == 0:
        shutil.rmtree("ours")
"""
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": "theirs",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | theirs, text=True
    )
    assert output == "0.0\n" * 3 and not (tmp_path / "ours").exists()
