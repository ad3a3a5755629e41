"""Running a trace one operation at a time, and noting what compiled code would pass over."""

from dataclasses import dataclass, field

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.lax import GatherScatterMode

from mcem_jax.tracing import has_library_rule
from mcem_jax.written import operations
from mcem_jax.written.operations import LEAD, Values, aligned, kind_of, lifted, together

_CALLS = {  # where each keeps its function
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",  # this is `jax.checkpoint`
}
_LONGEST_LOOP = 20_000  # operations in all its turns; JAX runs a longer one, unobserved
# These pass a slope on without multiplying it, so an infinite value does no harm there.
_LINEAR = {"add", "add_any", "sub", "neg", "max", "min", "select_n", "convert_element_type"}
_LINEAR |= {"copy", "stop_gradient", "abs", "sign", "clamp"}
_ROOTS = ("sqrt", "cbrt", "pow")  # finite at 0, with an infinite slope
_PRODUCTS = ("xlogy", "xlog1py")  # 0 by convention at a log of 0, where their rules give 0/0
_STEPS = ("sign", "floor", "ceil", "round")
_NO_CHOICE = ("eq", "ne", "is_finite")  # tests that no movement of a continuous value changes


@dataclass
class Findings:
    """The names of the functions in which each thing was seen."""

    clamped: set[str] = field(default_factory=set)  # an index out of range was read
    dropped: set[str] = field(default_factory=set)  # or written to
    filled: set[str] = field(default_factory=set)  # or read as NaN
    singular: set[str] = field(default_factory=set)  # a slope is NaN or infinite, if only unused
    branched: set[str] = field(default_factory=set)  # it has a branch on the latents
    switched: set[str] = field(default_factory=set)  # and that differs by point
    ruled: set[str] = field(default_factory=set)  # its derivative is not plain autodiff's


@dataclass
class Interpreter:
    """Values vary with the parameters along the axis of points, and with the latents along that of
    draws. Floating-point values are all float64.

    Attributes:
        frozen: each branch that depends on the latents goes as it does at the first point. That is
            the function which derivatives at the first point describe.
        altered: an index out of range reads another number than the nearest.
        wary: whether to look for singular slopes.
    """

    name: str
    findings: Findings
    frozen: bool = False
    altered: bool = False
    wary: bool = False
    smooth: bool = False  # inside a library's function, whose branches join smoothly

    def run(self, traced: ClosedJaxpr | Jaxpr, arguments: Values) -> Values:
        jaxpr = getattr(traced, "jaxpr", traced)
        constants = map(lifted, getattr(traced, "consts", ()))
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
        last_use = {v: e for e in jaxpr.eqns for v in e.invars if not isinstance(v, Literal)}
        results = {v for v in jaxpr.outvars if not isinstance(v, Literal)}

        def read(variables: list) -> Values:
            return [lifted(v.val) if isinstance(v, Literal) else values[v] for v in variables]

        for equation in jaxpr.eqns:
            operands = read(equation.invars)
            found = self._step(equation, operands)
            if self.wary:
                self._note(equation, operands, found)
            for variable, value in zip(equation.outvars, found, strict=True):
                kind = kind_of(variable).dtype
                values[variable] = value.astype(float if kind.kind == "f" else kind, copy=False)
            for variable in equation.invars:
                used_up = not isinstance(variable, Literal) and last_use[variable] is equation
                if used_up and variable not in results:
                    values.pop(variable, None)
        return read(jaxpr.outvars)

    def _step(self, equation: JaxprEqn, operands: Values) -> Values:
        name, options = equation.primitive.name, equation.params
        if not equation.outvars:  # it only prints
            return []
        if name == "custom_jvp_call" and has_library_rule(equation):
            within = Interpreter(self.name, self.findings, altered=self.altered, smooth=True)
            within.wary = (
                self.wary and options["call_jaxpr"].jaxpr.debug_info.func_name in _PRODUCTS
            )
            return within.run(options["call_jaxpr"], operands)
        if name in _CALLS:
            return self.run(options[_CALLS[name]], operands)
        if name == "cond":
            branches = [self.run(branch, operands[1:]) for branch in options["branches"]]
            select = operations.ELEMENTWISE["select_n"]
            return [
                select(*aligned([operands[0], *cases])) for cases in zip(*branches, strict=True)
            ]
        if name == "scan" and 0 < options["length"] * len(options["jaxpr"].eqns) <= _LONGEST_LOOP:
            return self._scan(equation, operands)
        if name in ("gather", "dynamic_slice"):
            return [self._look_up(equation, operands)]
        if name.startswith("scatter"):
            self._note_dropped(equation, operands)
        if any(_moves(value) for value in operands) and not self.smooth:
            return self._branch(equation, operands)
        return operations.evaluate(equation, operands)

    def _scan(self, equation: JaxprEqn, operands: Values) -> Values:
        """Constants come first, then what is carried, then what has one axis more than inside."""
        body, length = equation.params["jaxpr"], equation.params["length"]
        pairs = zip(equation.invars, body.in_avals, strict=True)
        whole = sum(kind_of(outer).ndim == inner.ndim for outer, inner in pairs)
        pairs = zip(equation.outvars, body.out_avals, strict=True)
        carried = sum(kind_of(outer).ndim == inner.ndim for outer, inner in pairs)
        constants, carry = operands[: whole - carried], operands[whole - carried : whole]
        outputs = {}
        for turn in range(length)[:: -1 if equation.params["reverse"] else 1]:
            slices = [value[:, :, :, turn] for value in operands[whole:]]
            results = self.run(body, [*constants, *carry, *slices])
            carry, outputs[turn] = results[:carried], results[carried:]
        columns = zip(*(outputs[turn] for turn in range(length)), strict=True)
        return carry + [np.stack(together(list(column)), LEAD) for column in columns]

    def _look_up(self, equation: JaxprEqn, operands: Values) -> np.ndarray:
        found, outside = operations.looked_up(equation, operands)
        mode = equation.params.get("mode")
        if not outside.any() or mode == GatherScatterMode.CLIP:
            return found
        if mode == GatherScatterMode.FILL_OR_DROP:
            if np.isnan(equation.params["fill_value"]):
                self.findings.filled.add(self.name)
            return np.where(outside, equation.params["fill_value"], found)
        self.findings.clamped.add(self.name)
        other = 0.75 * found + 0.0123 if found.dtype.kind == "f" else found == 0
        return np.where(outside & self.altered, other, found)

    def _note_dropped(self, equation: JaxprEqn, operands: Values) -> None:
        axes = equation.params["dimension_numbers"].scatter_dims_to_operand_dims
        lengths = [operands[0].shape[LEAD + axis] for axis in axes]
        if (operands[1] >= np.array(lengths, int)).any():
            self.findings.dropped.add(self.name)

    def _branch(self, equation: JaxprEqn, operands: Values) -> Values:
        """An operation on continuous values that depend on the latents, which may be piecewise."""
        name = equation.primitive.name
        if name == "abs":
            return [np.where(self._choice(operands[0] < 0), -operands[0], operands[0])]
        if name in ("max", "min"):
            return [self._extreme(name, *aligned(operands))]
        if name == "clamp":
            low, value, high = aligned(operands)
            return [self._extreme("min", self._extreme("max", value, low), high)]
        if name in ("reduce_max", "reduce_min") and operands[0].size:
            axes = operations.own_axes(equation.params["axes"])
            value = np.moveaxis(operands[0], axes, range(-len(axes), 0))
            value = value.reshape(*value.shape[: value.ndim - len(axes)], -1)
            best = (np.argmax if name == "reduce_max" else np.argmin)(value, -1, keepdims=True)
            return [np.take_along_axis(value, self._choice(best), -1)[..., 0]]
        results = operations.evaluate(equation, operands)
        is_whole = kind_of(equation.outvars[0]).dtype.kind in "biu"
        if name in _STEPS or (is_whole and name not in _NO_CHOICE):
            return [
                self._choice(results[0].astype(kind_of(equation.outvars[0]).dtype)),
                *results[1:],
            ]
        return results

    def _extreme(self, name: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        takes_left = (left > right if name == "max" else left < right) | np.isnan(left)
        return np.where(self._choice(takes_left), left, right)

    def _choice(self, taken: np.ndarray) -> np.ndarray:
        self.findings.branched.add(self.name)
        if (taken != taken[:1]).any():
            self.findings.switched.add(self.name)
        return taken[:1] if self.frozen else taken

    def _note(self, equation: JaxprEqn, operands: Values, results: Values) -> None:
        name = equation.primitive.name
        varies = [value.dtype.kind == "f" and max(value.shape[:2]) > 1 for value in operands]
        if not any(varies):
            return
        own_rule = name == "custom_jvp_call" and not has_library_rule(equation)
        if own_rule or "callback" in name or name in ("custom_vjp_call", "while", "stop_gradient"):
            self.findings.ruled.add(self.name)
        scales = name in operations.ELEMENTWISE and name not in _LINEAR
        scales |= name in ("integer_pow", "dot_general", "custom_jvp_call")
        if scales and kind_of(equation.outvars[0]).dtype.kind == "f":
            at_zero = name in _ROOTS and not operands[0].all()
            if at_zero or not all(np.isfinite(value).all() for value in operands + results):
                self.findings.singular.add(self.name)


def _moves(value: np.ndarray) -> bool:
    return value.dtype.kind == "f" and value.shape[1] > 1
