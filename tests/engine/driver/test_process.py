"""What a fit does to the process around it."""

import io
import os
import signal
import subprocess
import sys

import pytest

from mcem_jax.engine.driver import progress

SCRIPT = """
import resource, signal, sys, threading, jax
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
settings = dict(jax.config.values)
import mcem_jax as mc
for name in mc.__all__:
    getattr(mc, name)
model, data = mc.examples.bulls()
for draws in (10**6, 10**7):
    start = dict(mu=55, sigma2_u=45, sigma2_e=260)
    mc.fit(model, data, method=mc.methods.fixed(draws, 1), start=start)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
print(settings == jax.config.values, "blackjax" in sys.modules)
try:
    threading.Timer(1, print, ["running"]).start()
    mc.fit(model, data, method=mc.methods.fixed(10**11, 1))
except KeyboardInterrupt as interrupt:
    print(interrupt.fit.status)
"""


@pytest.mark.skipif(os.name != "posix", reason="it reads getrusage and sends SIGINT")
def test_memory_settings_silence_in_a_pipe_and_ctrl_c():
    command = [sys.executable, "-u", "-c", SCRIPT]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as child:
        try:
            small, large = int(child.stdout.readline()), int(child.stdout.readline())
            assert large < 1.5 * small
            assert child.stdout.readline() == "True False\n"
            assert child.stdout.readline() == "running\n"
            # That iteration would take hours, so an answer at all is a prompt one.
            child.send_signal(signal.SIGINT)
            assert child.stdout.readline() == "interrupted\n"
        finally:
            child.kill()


@pytest.mark.parametrize("terminal", [True, False])
def test_the_progress_bar_shows_only_on_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_DELAY", 0)
    with progress.Progress(10, " fits", True) as bar:
        bar.show(3)
    assert ("3/10" in stream.getvalue()) == terminal


LEAKS = """
import jax, mcem_jax as mc
method = mc.methods.auto(sampler=mc.samplers.Langevin(), max_iterations=1)
with jax.checking_leaks():
    print(mc.fit(*mc.examples.bulls(), method=method).iterations)
"""


def test_the_first_use_of_blackjax_leaks_no_tracer():
    assert (
        subprocess.check_output([sys.executable, "-W", "ignore", "-c", LEAKS], text=True) == "1\n"
    )
