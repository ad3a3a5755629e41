import gc
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

from mcem_jax.compiling import programs

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")
gc.set_threshold(200_000)  # tracing makes many objects, and little garbage


@pytest.fixture
def x64():
    """The engine's JAX settings, for tests that call its parts directly."""
    with programs.settings():
        yield


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles."""
    found = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session", autouse=True)
def programs_on_disk(tmp_path_factory, request):
    """One cache for all the workers of a run, apart from the user's own."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if hasattr(request.config, "workerinput") else base
    os.environ.setdefault("MCEM_JAX_CACHE", str(shared / "programs"))
