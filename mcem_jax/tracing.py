"""Knowing a user's function by what it computes now: its program and its constants.

A function that reads a global or a closure is the same object after that value has changed, and a
new `lambda` is another object that computes the same. So identity serves no cache.
"""

import contextlib
import hashlib
import secrets
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from mcem_jax.arrays import Array, PyTree, Shapes

Arguments: TypeAlias = tuple[Shapes, ...]

# A derivative rule from here changes only with a version, which the cache on disk allows for.
_LIBRARIES = (str(Path(jax.__file__).parent), str(Path(__file__).parent))
# But the rules in these files of JAX's only hand over to a function of the user's.
_WRAPPERS = ("custom_derivatives", "control_flow", "experimental")
_HIGHEST_DERIVATIVE = 4  # that a kernel takes: the second in θ of the curvature in the latents


def apply(equation: JaxprEqn, *operands: object) -> list[Array]:
    """One operation, on other operands."""
    options = equation.primitive.get_bind_params(equation.params)
    functions, options = options if isinstance(options, tuple) else ((), options)
    results = equation.primitive.bind(*functions, *operands, **options)
    return list(results) if equation.primitive.multiple_results else [results]


def has_library_rule(equation: JaxprEqn) -> bool:
    """Whether a `custom_jvp` call's function and its rule are both JAX's or this package's."""
    function, rule = equation.params["call_jaxpr"].jaxpr, equation.params["jvp_jaxpr_fun"]
    for part in (function, rule):
        file = (part.debug_info.func_src_info or "").partition(" at ")[2]
        library = next((root for root in _LIBRARIES if file.startswith(root)), None)
        if library is None or any(name in file.removeprefix(library) for name in _WRAPPERS):
            return False
    return True


def leaf_kinds(tree: object) -> tuple[object, ...]:
    """The shape and the type of each array."""
    return _kinds(jax.tree.leaves(tree))


def _kinds(leaves: list[PyTree]) -> tuple[object, ...]:
    return tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)


def signature(tree: object) -> Hashable:
    """Equal for arguments that can share a compiled program."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, _kinds(leaves)


class Program:
    """One trace of a function, with copies of the arrays that it closed over.

    Two programs with one `digest` compute the same values and derivatives. One with a part that
    cannot be read, such as a callback, gets a digest that no other has. It is `portable` to other
    processes if it has no such part and no derivative rule of the user's own.
    """

    def __init__(self, function: Callable[..., Any], arguments: Arguments) -> None:
        # JAX keeps its traces by the function's identity, so it is given a new one.
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        copies = [np.array(c) if _is_numpy(c) else c for c in traced.consts]
        self.jaxpr, self.shapes = ClosedJaxpr(traced.jaxpr, copies), shapes
        digest = _Digest()
        digest.feed((self.jaxpr, str(jax.tree.structure((arguments, shapes)))))
        self.portable, self._known = digest.portable, digest.hash.hexdigest()
        self.digest = self._known if digest.is_whole else secrets.token_hex()

    def is_like(self, other: "Program") -> bool:
        """Whether they agree in all that can be read of them."""
        return self._known == other._known

    def __call__(self, *arguments: PyTree) -> Any:
        results = jaxpr_as_fun(self.jaxpr)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)


class _Digest:
    """A hash of every operation, option and constant in a trace."""

    def __init__(self) -> None:
        self.hash, self.portable = hashlib.sha256(), True
        self.is_whole = True  # every part could be read
        self.order = 0  # of the derivative whose trace is being read

    def feed(self, value: Any) -> None:
        if value is None or isinstance(value, str | int | np.dtype):
            self.hash.update(f"{value!r},".encode())
        elif isinstance(value, ClosedJaxpr | Jaxpr):
            self._feed_equations(value.jaxpr if isinstance(value, ClosedJaxpr) else value)
            self.feed(getattr(value, "consts", ()))
        elif isinstance(value, Mapping):
            self.feed(list(value.items()))
        elif isinstance(value, tuple | list):
            self.hash.update(b"(%d" % len(value))
            for item in value:
                self.feed(item)
        elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(
            value.dtype, jax.dtypes.prng_key
        ):
            self.feed((str(value.dtype), jax.random.key_data(value)))
        elif _is_numpy(value) or isinstance(value, jax.Array):
            array = np.asarray(value)
            self.hash.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        elif " at 0x" in repr(value) or "..." in repr(value):  # an address, or an abridged array
            self._give_up()
        else:
            self.hash.update(repr(value).encode() + b",")

    def _give_up(self) -> None:
        self.portable = self.is_whole = False

    def _feed_equations(self, jaxpr: Jaxpr) -> None:
        numbers: dict[object, int] = {}

        def named(variables: Sequence[Var | Literal]) -> list[object]:
            known = [v for v in variables if isinstance(v, Literal)]
            places = [
                -1 if isinstance(v, Literal) else numbers.setdefault(v, len(numbers))
                for v in variables
            ]
            return [str(places), *(v.val for v in known)]

        self.feed(str([variable.aval for variable in jaxpr.invars]))
        self.feed(named([*jaxpr.constvars, *jaxpr.invars]))
        for equation in jaxpr.eqns:
            name, options = equation.primitive.name, dict(equation.params)
            if name == "custom_jvp_call":
                function = options["call_jaxpr"]
                options = {"call": function, "name": function.jaxpr.debug_info.func_name}
                if not has_library_rule(equation):
                    self._feed_rule(equation)
            if name in ("random_seed", "random_wrap"):  # the generator prints its addresses
                options["impl"] = options["impl"].name
            if "callback" in name or name.startswith("custom_vjp") or equation.effects:
                self._give_up()
            self.feed((name, sorted(options.items()), named([*equation.invars, *equation.outvars])))
        self.feed(named(jaxpr.outvars))

    def _feed_rule(self, equation: JaxprEqn) -> None:
        """A user's rule may read constants, and call other rules, that the function does not."""
        self.portable = False
        if self.order == _HIGHEST_DERIVATIVE:
            return
        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]  # type: ignore[attr-defined]
        moving = [
            place
            for place in range(equation.params["num_consts"], len(shapes))
            if jnp.issubdtype(shapes[place].dtype, jnp.inexact)
        ]

        def derivative(*operands: Array) -> object:
            def call(values: dict[int, Array]) -> list[Array]:
                return apply(equation, *(dict(enumerate(operands)) | values).values())

            values = {place: operands[place] for place in moving}
            return jax.jvp(call, (values,), (values,))

        try:
            traced = jax.make_jaxpr(derivative)(*shapes)
        except Exception:  # a rule's own error comes again if a kernel needs it
            self._give_up()
            return
        self.order += 1
        self.feed(traced)
        self.order -= 1


def _is_numpy(value: object) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, jax.Array | type)


# Recent traces, by the digest of their first example. A function that matches there need not be
# traced on its other examples, which differ only in precision.
_recent: dict[str, dict[Hashable, Program]] = {}
_REMEMBERED = 64


class Traced:
    """A user's function as it was when a fit began. Two are equal if they compute the same.

    Arguments like the `examples` replay a trace made now, so a figure that is computed later, such
    as a fit's effects, is of the same model. Others call the function, if it has not changed.
    """

    def __init__(self, function: Callable[..., Any], name: str, *examples: Arguments) -> None:
        self.function, self.name, self.example = function, name, examples[0]
        self.programs: dict[Hashable, Program] = {}
        with contextlib.suppress(Exception):  # it comes again if the function is ever used
            for example in examples:
                self.programs[signature(example)] = program = Program(function, example)
                if len(examples) > 1 and program.digest in _recent:
                    self.programs = _recent[program.digest] | self.programs
                    break
        self.first = self.programs.get(signature(self.example))
        self.is_whole = len(self.programs) >= len(examples)  # every example could be traced
        self.portable = self.first is not None and self.first.portable
        if self.first is not None and self.portable and len(examples) > 1:
            if len(_recent) >= _REMEMBERED:
                _recent.clear()
            _recent[self.first.digest] = self.programs
        self._key = " ".join(p.digest for p in self.programs.values()) or secrets.token_hex()

    def __call__(self, *arguments: PyTree) -> Any:
        if program := self.programs.get(signature(arguments)):
            return program(*arguments)
        if self.first and not self.first.is_like(Program(self.function, self.example)):
            raise ValueError(
                f"{self.name} no longer computes what it did when the fit began; a value that it "
                "reads from outside has changed, so pass that value as data"
            )
        return self.function(*arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Traced({self._key})"
