"""Derivatives of a density that passes through NaN or infinity on its way to a sound value.

Autodiff multiplies the slope of a branch that `where` leaves out by 0, and 0 times infinity is NaN.
So is the slope of the log of a probability that is exactly 0. A guarded function has the same
values, and in it a value that is not finite has no slope.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from mcem_jax.arrays import Array
from mcem_jax.model.structure.jaxprs import inlined
from mcem_jax.tracing import apply, has_library_rule

# The elementwise operations whose slope depends on their operands.
_CURVED = """
    acos acosh asin asinh atan atan2 atanh cbrt cos cosh digamma div erf erf_inv erfc exp exp2 expm1
    igamma igammac integer_pow lgamma log log1p logistic mul pow rsqrt sin sinh sqrt square tan tanh
    bessel_i0e bessel_i1e regularized_incomplete_beta
""".split()  # noqa: SIM905 - a list would take a line for each
_ROOTS = ("sqrt", "cbrt", "pow")  # finite at 0, with an infinite slope
# JAX's rules for these give 0/0 where their value is 0 by convention.
_PRODUCTS = {"xlogy": jnp.log, "xlog1py": jnp.log1p}
_HARMLESS = 0.5  # an operand at which each of those has finite derivatives, acosh aside


def guarded(function: Callable[..., Array]) -> Callable[..., Array]:
    def with_guards(*arguments: object) -> Array:
        traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), inlined(traced, step=_guarded_step))

    return with_guards


def _guarded_step(equation: JaxprEqn, *operands: Array) -> list[Array]:
    name = equation.primitive.name
    if name in ("scan", "cond"):
        key = "jaxpr" if name == "scan" else "branches"
        bodies = jax.tree.map(_guarded_body, equation.params[key])
        return apply(equation.replace(params=equation.params | {key: bodies}), *operands)
    if name == "custom_jvp_call" and has_library_rule(equation):
        function = equation.params["call_jaxpr"].jaxpr.debug_info.func_name
        if function in _PRODUCTS:
            return [_guarded_product(equation, _PRODUCTS[function], *operands)]
    scaled = name in ("mul", "div") and any(map(_is_plain_factor, equation.invars[name == "div" :]))
    curved = (name in _CURVED and not scaled) or name in ("dot_general", "custom_jvp_call")
    if not curved or len(equation.outvars) > 1 or not any(map(_is_float, operands)):
        return apply(equation, *operands)

    (value,) = apply(equation, *jax.lax.stop_gradient(operands))
    if not _is_float(value):
        return [value]
    # A function with a rule of its own, such as logaddexp, may have a slope beside an infinity.
    is_usable = jnp.isfinite if name != "custom_jvp_call" else lambda x: ~jnp.isnan(x)
    sound = jnp.isfinite(value)
    if name in _CURVED or (name != "dot_general" and {*map(jnp.shape, operands)} == {value.shape}):
        for operand in operands:
            sound &= is_usable(operand)
        if name in _ROOTS:
            sound &= operands[0] != 0
        safe = [_harmless_unless(sound, operand) for operand in operands]
    else:
        safe = [_harmless_unless(is_usable(operand), operand) for operand in operands]
    return [jnp.where(sound, apply(equation, *safe)[0], value)]


def _guarded_product(
    equation: JaxprEqn, log: Callable[[Array], Array], x: Array, y: Array
) -> Array:
    """x log y."""
    (value,) = apply(equation, *jax.lax.stop_gradient((x, y)))
    sound = jnp.isfinite(x * log(y))
    product = _harmless_unless(sound, x) * log(_harmless_unless(sound, y))
    return jnp.where(sound, product.astype(value.dtype), value)


def _guarded_body(body: ClosedJaxpr) -> ClosedJaxpr:
    return jax.make_jaxpr(partial(inlined, body, step=_guarded_step))(*body.in_avals)


def _is_plain_factor(variable: object) -> bool:
    return (
        isinstance(variable, Literal) and jnp.ndim(variable.val) == 0 < abs(variable.val) < jnp.inf
    )


def _is_float(value: Array) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(value), jnp.floating))


def _harmless_unless(sound: Array, operand: Array) -> Array:
    if not _is_float(operand):
        return operand
    return jnp.where(sound, operand, jnp.asarray(_HARMLESS, jnp.result_type(operand)))
