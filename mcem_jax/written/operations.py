"""JAX's operations in NumPy, on values that have three more axes in front.

Those axes are points, draws and rows. A value that does not vary along one has length 1 there.
"""

from collections.abc import Callable
from functools import partial
from string import ascii_letters

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn

from mcem_jax.tracing import apply

LEAD = 3
_IN_FRONT = (slice(None),) * LEAD
Values = list[np.ndarray]


def lifted(constant: object) -> np.ndarray:
    return np.asarray(constant)[None, None, None]


def kind_of(variable: object) -> ShapedArray:
    """The shape and type that the trace gives a variable."""
    return getattr(variable, "aval")  # noqa: B009 - JAX's own type for it has no shape


def together(values: Values) -> Values:
    """With one shape in front."""
    lead = np.broadcast_shapes(*(value.shape[:LEAD] for value in values))
    return [np.broadcast_to(value, lead + value.shape[LEAD:]) for value in values]


def aligned(values: Values) -> Values:
    """The operands of an elementwise operation, of which some may be scalars."""
    rank = max(value.ndim for value in values)
    return [value.reshape(value.shape + (1,) * (rank - value.ndim)) for value in values]


def _divide(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    if top.dtype.kind == "f":
        return top / bottom
    return (top - np.fmod(top, bottom)) // bottom  # integers round toward 0


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = np.where(which == number, case, chosen)
    return chosen


def _special(name: str, value: np.ndarray) -> np.ndarray:
    from scipy import special

    return getattr(special, name)(value)


_SAME_NAME = (
    *("abs", "acos", "acosh", "add", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "ceil"),
    *("cos", "cosh", "exp", "exp2", "expm1", "floor", "log", "log1p", "pow", "sign", "sin"),
    *("sinh", "sqrt", "square", "tan", "tanh"),
)
ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in _SAME_NAME},
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient", "stored"), np.asarray),
    "add_any": np.add,
    "and": np.bitwise_and,
    "clamp": lambda low, value, high: np.clip(value, low, high),
    "digamma": partial(_special, "digamma"),
    "div": _divide,
    "eq": np.equal,
    "erf": partial(_special, "erf"),
    "erfc": partial(_special, "erfc"),
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lgamma": partial(_special, "gammaln"),
    "logistic": lambda value: 1 / (1 + np.exp(-value)),
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "rem": np.fmod,
    "rsqrt": lambda value: 1 / np.sqrt(value),
    "select_n": _select,
    "sub": np.subtract,
}
_REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "reduce_and": np.all,
    "reduce_max": np.max,
    "reduce_min": np.min,
    "reduce_or": np.any,
    "reduce_prod": np.prod,
    "reduce_sum": np.sum,
}


def own_axes(axes: tuple[int, ...]) -> tuple[int, ...]:
    """Where these axes of a traced value are here."""
    return tuple(LEAD + axis for axis in axes)


def evaluate(equation: JaxprEqn, operands: Values) -> Values:
    """One operation. JAX itself runs any that has no rule here."""
    name, options = equation.primitive.name, equation.params
    if name in ELEMENTWISE:
        return [ELEMENTWISE[name](*aligned(operands))]
    if name == "integer_pow":
        return [operands[0] ** options["y"]]
    if name in _REDUCTIONS and operands[0].size:
        return [_REDUCTIONS[name](operands[0], own_axes(options["axes"]))]
    if name == "cumsum" and not options["reverse"]:
        return [operands[0].cumsum(LEAD + options["axis"])]
    if name == "dot_general":
        return [_product(operands[0], operands[1], options["dimension_numbers"])]
    return _rearranged(equation, operands) or _by_jax(equation, operands)


def _rearranged(equation: JaxprEqn, operands: Values) -> Values | None:
    name, options = equation.primitive.name, equation.params
    shape = kind_of(equation.outvars[0]).shape if equation.outvars else ()
    if name == "iota":
        return [lifted(np.indices(shape, sparse=True)[options["dimension"]] + np.zeros(shape, int))]
    if not operands:
        return None
    value, lead = operands[0], operands[0].shape[:LEAD]
    if name == "squeeze" or (name == "reshape" and options["dimensions"] is None):
        return [value.reshape(lead + shape)]
    if name == "broadcast_in_dim":
        new = set(range(len(shape))) - set(options["broadcast_dimensions"])
        return [np.broadcast_to(np.expand_dims(value, own_axes(tuple(new))), lead + shape)]
    if name == "transpose":
        return [value.transpose(*range(LEAD), *own_axes(options["permutation"]))]
    if name == "rev":
        return [np.flip(value, own_axes(options["dimensions"]))]
    if name == "slice":
        steps = options["strides"] or [1] * len(shape)
        kept = map(slice, options["start_indices"], options["limit_indices"], steps)
        return [value[(*_IN_FRONT, *kept)]]
    if name == "concatenate":
        return [np.concatenate(together(operands), LEAD + options["dimension"])]
    if name == "stack":
        return [np.stack(together(operands), LEAD + options["axis"])]
    if name == "unstack":
        return list(np.moveaxis(value, LEAD + options["axis"], 0))
    if name == "split":
        return np.split(value, np.cumsum(options["sizes"])[:-1], LEAD + options["axis"])
    if name == "pad" and np.min(options["padding_config"], initial=0) >= 0:
        value, filler = together(aligned(operands))
        padded = np.broadcast_to(filler, value.shape[:LEAD] + shape).copy()
        ends = zip(options["padding_config"], shape, strict=True)
        inside = (slice(low, size - high, gap + 1) for (low, high, gap), size in ends)
        padded[(*_IN_FRONT, *inside)] = value
        return [padded]
    return None


def _product(left: np.ndarray, right: np.ndarray, numbers: tuple) -> np.ndarray:
    (left_summed, right_summed), (left_paired, right_paired) = numbers
    letters = iter(ascii_letters)
    first, second = ([next(letters) for _ in side.shape[LEAD:]] for side in (left, right))
    for one, other in zip(
        (*left_summed, *left_paired), (*right_summed, *right_paired), strict=True
    ):
        second[other] = first[one]
    kept = [first[axis] for axis in left_paired]
    kept += [letter for letter in first + second if (letter in first) != (letter in second)]
    return np.einsum(f"...{''.join(first)},...{''.join(second)}->...{''.join(kept)}", left, right)


def _by_jax(equation: JaxprEqn, operands: Values) -> Values:
    lead = np.broadcast_shapes((1,) * LEAD, *(value.shape[:LEAD] for value in operands))
    function: Callable[..., list] = partial(apply, equation)
    for axis in reversed(range(LEAD)):
        if lead[axis] > 1:
            function = jax.vmap(function, [0 if v.shape[axis] > 1 else None for v in operands])  # type: ignore[arg-type]
    arguments = []
    for value, variable in zip(operands, equation.invars, strict=True):
        constant = tuple(axis for axis in range(LEAD) if value.shape[axis] == 1)
        arguments.append(value.squeeze(constant).astype(kind_of(variable).dtype))
    pairs = zip(function(*arguments), equation.outvars, strict=True)
    return [np.asarray(result).reshape(lead + kind_of(kind).shape) for result, kind in pairs]


def looked_up(equation: JaxprEqn, operands: Values) -> tuple[np.ndarray, np.ndarray]:
    """A `gather` or a `dynamic_slice` with its indices clamped, and where any had to be."""
    table, sizes = operands[0], equation.params["slice_sizes"]
    rank = kind_of(equation.outvars[0]).ndim
    if equation.primitive.name == "dynamic_slice":
        starts = dict(enumerate(operands[1:]))
        numbers = jax.lax.GatherDimensionNumbers(tuple(range(rank)), (), tuple(starts))
    else:
        numbers = equation.params["dimension_numbers"]
        starts = dict(zip(numbers.start_index_map, np.moveaxis(operands[1], -1, 0), strict=True))

    def along(axis: int, length: int) -> np.ndarray:
        return np.arange(length).reshape([-1 if at == axis else 1 for at in range(LEAD + rank)])

    windows = iter(own_axes(numbers.offset_dims))
    batches = [LEAD + axis for axis in range(rank) if axis not in numbers.offset_dims]
    paired = dict(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    indices, outside = [along(axis, table.shape[axis]) for axis in range(LEAD)], np.array(False)
    for axis, (length, size) in enumerate(zip(table.shape[LEAD:], sizes, strict=True)):
        index = along(0, 1)
        if axis in paired:
            index = along(batches[paired[axis]], length)
        elif axis not in numbers.collapsed_slice_dims:
            index = along(next(windows), size)
        if axis in starts:
            start = np.expand_dims(starts[axis].astype(int), own_axes(numbers.offset_dims))
            clamped = np.clip(start, 0, length - size)
            index, outside = index + clamped, outside | (clamped != start)
        indices.append(index)
    return table[tuple(indices)], outside
