"""Which jobs share a program, and the cache on disk."""

import os
import shutil
import subprocess
import sys
from collections import OrderedDict
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import mcem_jax as mc
from mcem_jax.compiling import cache, programs
from mcem_jax.engine.attempts.running import is_possible
from tests.glmm import grammar

posix = pytest.mark.skipif(os.name != "posix", reason="owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch, x64):
    monkeypatch.setenv("MCEM_JAX_CACHE", str(tmp_path / "programs"))
    monkeypatch.setattr(cache, "_chosen", None)
    monkeypatch.setattr(programs, "_programs", OrderedDict())
    programs.call(lambda: np.int32(0))  # this probes XLA's options
    (tmp_path / "programs").mkdir(mode=0o700)
    return tmp_path / "programs"


@pytest.fixture
def misses(folder, monkeypatch):
    found, compile_entry = [], cache.Entry.compile
    monkeypatch.setattr(cache.Entry, "compile", lambda *a: found.append(1) or compile_entry(*a))
    return found


def possible(log_joint):
    """Run a program of a user's model, as a new process would."""
    programs._programs.clear()
    problem = (
        mc.Model(log_joint, params={"a": mc.real()}, latent=mc.real()).bind([3.0]).only().problem
    )
    return programs.call(is_possible, problem, np.zeros(1)).item()


def below(limit):
    return lambda params, u, y: jax.numpy.log(limit - y)


def test_the_same_model_hits_and_a_changed_one_misses(folder, misses):
    assert [possible(below(4.0)), possible(below(4.0)), len(misses)] == [True, True, 1]
    assert [possible(below(2.0)), len(misses), len(list(folder.iterdir()))] == [False, 2, 2]


def test_a_changed_array_in_a_function_with_its_own_rule(folder):
    square = jax.custom_jvp(lambda x: x * x)
    square.defjvp(lambda x, change: (square(*x), 2 * x[0] * change[0]))

    def within(centres):
        return lambda params, u, y: jax.numpy.log(1 - square(y - centres).mean())

    assert [possible(within(np.full(400, centre))) for centre in (3.0, 9.0)] == [True, False]
    assert not list(folder.iterdir())


def test_a_changed_large_array_is_another_file(folder):
    def within(centres):
        return lambda params, u, y: jax.numpy.log(1 - ((y - centres) ** 2).mean())

    assert [possible(within(np.full(400, centre))) for centre in (3.0, 9.0)] == [True, False]
    assert len(list(folder.iterdir())) == 2


def test_a_damaged_program_is_compiled_again(folder, misses):
    possible(below(4.0))
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert possible(below(4.0)) and possible(below(4.0)) and len(misses) == 2


def test_eviction_keeps_to_its_size_and_to_its_own_files(folder):
    possible(below(4.0))
    (first,) = folder.iterdir()
    others = [folder / name for name in ("tv.program", "notes.programs.txt")]
    for file in others:
        file.write_bytes(bytes(10**6))
    mc.enable_cache(max_bytes=int(2.5 * first.stat().st_size))
    assert all(possible(below(limit)) for limit in (5.0, 6.0, 7.0))
    assert not first.exists() and len(set(folder.iterdir()) - set(others)) == 2
    assert all(file.exists() for file in others)


@posix
@pytest.mark.parametrize("exposed", ["folder", "file"])
def test_nothing_is_loaded_that_others_could_have_written(folder, misses, exposed):
    possible(below(4.0))
    (folder if exposed == "folder" else next(folder.iterdir())).chmod(0o777)
    assert possible(below(4.0)) and len(misses) == 2


def test_off_a_missing_home_and_a_full_disk(folder, monkeypatch):
    def full(self, content):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        assert possible(below(4.0))
    (folder.parent / "file").touch()
    monkeypatch.chdir(folder)
    for setting in ("off", str(folder.parent / "file" / "below")):
        monkeypatch.setenv("MCEM_JAX_CACHE", setting)
        assert possible(below(4.0))
    assert not list(folder.iterdir())


def test_a_density_that_prints(folder, capfd):
    def log_joint(params, u, y):
        jax.debug.print("y is {}", y)
        return y

    assert possible(log_joint) and possible(log_joint)
    jax.effects_barrier()
    assert capfd.readouterr().out.count("y is") == 2


def test_a_compiling_thread_takes_its_options_from_the_requested_device(monkeypatch):
    entry = SimpleNamespace(device=SimpleNamespace(platform="gpu"), compile=lambda _, given: given)
    monkeypatch.setattr(jax, "default_device", nullcontext)
    monkeypatch.setattr(programs, "known_options", dict)
    assert programs._compile(None, False, programs.Effort.NONE, entry) == programs.GPU_OPTIONS


def test_a_result_that_could_not_be_made_raises_before_it_is_read():
    class Failed:
        def is_ready(self):
            return True

        def block_until_ready(self):
            raise MemoryError

    with pytest.raises(MemoryError):
        programs.fetch([Failed()])


def test_an_option_that_xla_lacks_costs_only_itself():
    wanted = {"xla_cpu_no_such_option": True, "xla_disable_hlo_passes": "cse"}
    assert programs.known_options(wanted) == {"xla_disable_hlo_passes": "cse"}


SCRIPT = """
import os, sys, jax, numpy as np, mcem_jax as mc
from mcem_jax.compiling import programs
from mcem_jax.compiling import hardware
from mcem_jax.engine.driver import chunks, on_device
from mcem_jax.arrays import repeated
from mcem_jax.estep import choosing
hardware.devices = lambda: tuple(jax.local_devices())
{}
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *a, **k: events.append(name))
model, data = mc.examples.bulls()
with programs.settings():
    problem = model.bind([data]).only().problem
    method, placement = mc.methods.em().resolve(problem), chunks.Placement(4, 4)
    e_step = choosing.traced(choosing.Kind.SAMPLED, method, repeated(problem, 4))
    starts = placement.place((np.ones((4, 3)), np.zeros((4, 2), "u4"), None))
    begin = chunks.in_chunks(on_device.first_state, placement.devices)
    arguments = method, placement.place(chunks.data_of(e_step)), starts, None
    state, _ = programs.call(begin, *arguments, *placement.order(np.arange(4), 2), effort=0)
print(state.theta.sum(), any("backend_compile" in name for name in events))
"""


def process(folder, before="", **variables):
    environment = os.environ | {"MCEM_JAX_CACHE": "ours"} | variables
    command = [sys.executable, "-c", SCRIPT.format(before)]
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)


def test_two_processes_at_once_with_several_devices(tmp_path):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    both = [process(tmp_path, **flags) for _ in range(2)]
    assert [child.communicate()[0].split()[0] for child in both] == ["12.0", "12.0"]
    assert process(tmp_path, **flags).communicate()[0] == "12.0 False\n"


def test_an_upgrade_under_a_running_process_stores_nothing(tmp_path):
    shutil.copytree(Path(mc.__file__).parent, tmp_path / "mcem_jax")
    upgrade = "open('mcem_jax/model/supports.py', 'a').write('# a new release')"
    assert process(tmp_path, upgrade).communicate()[0] == "12.0 True\n"
    assert not (tmp_path / "ours").exists()


def test_a_program_from_the_cache_of_jax_is_not_stored_without_its_code(tmp_path):
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": "theirs",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    process(tmp_path, **theirs).communicate()
    shutil.rmtree(tmp_path / "ours")
    assert process(tmp_path, **theirs).communicate()[0].startswith("12.0")
    assert not (tmp_path / "ours").exists()


def test_terms_names_and_rows_stay_out_of_a_program(compilations):
    data = grammar.table().eval("y = y + g / 4")
    mc.fit(mc.glmm("y ~ 1 + (1|g)"), data)
    compilations.clear()
    wide = mc.fit(mc.glmm("y ~ x * f + flag + offset(w) + (1|g)"), data)
    fewer = mc.fit(
        mc.glmm("out ~ x + (1|site)"), data.rename(columns={"y": "out", "g": "site"})[18:]
    )
    assert not compilations and wide.converged and (fewer.n_obs, fewer.n_params) == (342, 4)


def test_other_rules_and_a_new_lambda_compile_nothing(compilations):
    model, data = mc.examples.logit_normal()
    first = mc.fit(model, data)
    compilations.clear()
    again = mc.Hierarchical(
        lambda *a: model.log_lik(*a), effects=model.effects, params=model.params
    )
    assert mc.fit(again, data).params == first.params
    still = mc.Method(
        mc.samplers.Auto(), mc.updates.Newton(False), mc.control.Fixed(64), mc.control.Iterations(2)
    )
    assert mc.fit(model, data, method=still).iterations == 2 and not compilations
