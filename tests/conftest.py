import pytest
from hypothesis import HealthCheck, settings

from mcem_jax.core import programs

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture
def x64():
    """The engine's JAX settings, for tests that call its parts directly."""
    with programs.settings():
        yield
