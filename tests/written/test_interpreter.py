"""The NumPy interpreter against JAX itself, and guarded derivatives against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcem_jax as mc
from mcem_jax.model.structure.guarding import guarded
from mcem_jax.written.interpreter import Findings, Interpreter

pytestmark = pytest.mark.usefixtures("x64")

FUNCTIONS = {
    "indexing": lambda m, v, i: (
        m[i, 1] + m[i].sum() + v[jnp.array([i, 0])].prod() + m[:, i] @ v[:3]
    ),
    "windows": lambda m, v, i: jax.lax.dynamic_slice(m, (i % 2, 1), (2, 2)).sum() + v[::-2].sum(),
    "modes": lambda m, v, i: (
        v.at[i + 2].get(mode="fill", fill_value=7) + v.take(i + 2, mode="clip")
    ),
    "along": lambda m, v, i: jnp.take_along_axis(m, (i + jnp.arange(3))[:, None] % 4, 1).sum(),
    "products": lambda m, v, i: jnp.einsum("ij,ij->i", m, m * v) @ (m @ v) + jnp.tensordot(m, m),
    "joining": lambda m, v, i: (jnp.stack([v, *m]).T @ jnp.pad(v[:2], 1, constant_values=i))[2],
    "splitting": lambda m, v, i: jnp.concatenate(jnp.split(v, [1])[::-1]).cumsum()[2] + -i // 2,
    "corners": lambda m, v, i: (
        abs(v).min() + jnp.clip(v, -0.3, 0.4).sum() + m.argmax() + m.max(0)[i]
    ),
    "special": lambda m, v, i: mc.densities.negative_binomial_log(i, v, jnp.exp(m[0, 0])).sum(),
    "library": lambda m, v, i: jax.nn.logsumexp(m) + jnp.interp(v[0], jnp.arange(4.0) - 2, v),
    "loops": lambda m, v, i: jax.lax.scan(lambda c, r: (c * r + v,) * 2, v, m, reverse=True)[1][
        0, i
    ],
    "branches": lambda m, v, i: jax.lax.cond(v[0] > 0, jnp.sin, jnp.exp, m[i, i]),
    "algebra": lambda m, v, i: mc.densities.multivariate_normal(v[:3], 0.0, m @ m.T + np.eye(3)),
    "scatter": lambda m, v, i: v.at[i].add(m[0, 0]) @ jnp.sort(v),
}


def interpreted(function, *arguments, **mode):
    """The arguments have the three axes in front."""
    traced = jax.make_jaxpr(function)(*(argument[0, 0, 0] for argument in arguments))
    findings = Findings()
    return Interpreter("it", findings, **mode).run(traced, list(arguments))[0], findings


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_computes_what_jax_does(name):
    function = FUNCTIONS[name]
    for axes in ((None, None, 0), (None, 0, None), (0, None, None)):
        function = jax.vmap(function, axes)
    compiled = jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})

    @given(st.integers(0, 2**32))
    def agree(seed):
        random = np.random.default_rng(seed)
        m, v, i = (
            random.normal(size=(2, 3, 4)),
            random.normal(size=(3, 4)),
            random.integers(3, size=5),
        )
        found, findings = interpreted(
            FUNCTIONS[name], m[:, None, None], v[None, :, None], i[None, None]
        )
        np.testing.assert_allclose(np.broadcast_to(found, (2, 3, 5)), compiled(m, v, i), 1e-10)
        assert not findings.clamped

    agree()


@pytest.mark.parametrize(
    "read", [lambda v, i: v[i], lambda v, i: v[i[None]][0], lambda v, i: v[-i - 1]]
)
def test_an_index_out_of_range_is_seen_and_can_be_altered(read):
    arguments = np.arange(3.0)[None, None, None], np.array([[[2, 3]]])
    plain, findings = interpreted(read, *arguments)
    altered = interpreted(read, *arguments, altered=True)[0]
    assert findings.clamped == {"it"} and (plain == altered).ravel().tolist() == [True, False]


def test_a_frozen_branch_goes_as_at_the_first_point():
    u = np.array([[1.0, -1.0], [-2.0, -3.0]])[..., None]
    found, findings = interpreted(lambda u: abs(u) + jnp.where(u > 0, 10, 0), u, frozen=True)
    assert found[..., 0].tolist() == [[11, 1], [8, 3]] and findings.switched
    assert not interpreted(mc.densities.softplus, u)[1].switched


def _in_a_scan(a):
    def step(total, y):
        return total + jnp.where(y > 0, a**2 * jnp.log(y), 0), None

    return jax.lax.scan(step, 0.0, jnp.array([0, np.e]))[0]


@pytest.mark.parametrize(
    "function",
    [
        lambda a: a**2 + jnp.where(False, mc.densities.lognormal(0.0, a, a), 0),
        lambda a: a**2 + jnp.where(False, jnp.array([np.nan, 1]) @ jnp.stack([a, a]), 0),
        lambda a: a**2 + jnp.sqrt(0 * a),
        lambda a: jnp.logaddexp(jnp.log(0 * a), a**2),
        lambda a: jnp.exp(jnp.log(jnp.array([0, 1]) * a**2)).sum(),
        _in_a_scan,
    ],
)
def test_guards_give_the_derivatives_of_a_square(function):
    safe = guarded(function)
    with np.errstate(all="ignore"):
        assert interpreted(function, np.full((2, 1, 1), 3.0), wary=True)[1].singular
    assert np.isnan(jax.grad(function)(3.0))
    found = jax.jit(lambda a: (safe(a), jax.grad(safe)(a), jax.hessian(safe)(a)))(3.0)
    assert found == pytest.approx([9, 6, 2])
