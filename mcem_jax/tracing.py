"""Knowing a user's function by what it computes now: its program and its constants.

A function that reads a global or a closure is the same object after that value has changed, and a
new `lambda` is another object that computes the same. So identity serves no cache.
"""

import contextlib
import hashlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

Arguments = tuple[Any, ...]  # pytrees of arrays or of their shapes

# A derivative rule from here changes only with a version, which the cache on disk allows for.
_LIBRARIES = (str(Path(jax.__file__).parent), str(Path(__file__).parent))


def signature(tree: object) -> tuple[Any, Any]:
    """Equal for arguments that can share a compiled program."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = ((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
    return structure, tuple(kinds)


class Program:
    """One trace of a function, with copies of the arrays that it closed over.

    It is `portable` if its `digest` tells all that it does: no callback, and no derivative rule of
    the user's own.
    """

    def __init__(self, function: Callable[..., Any], arguments: Arguments) -> None:
        # JAX keeps its traces by the function's identity, so it is given a new one.
        traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        copies = [np.array(c) if _is_numpy(c) else c for c in traced.consts]
        self.jaxpr, self.shapes = ClosedJaxpr(traced.jaxpr, copies), shapes
        self.portable, self._hash = True, hashlib.sha256()
        self._feed((self.jaxpr, str(jax.tree.structure((arguments, shapes)))))
        if not self.portable:
            with contextlib.suppress(Exception):  # not every function has a derivative
                self._feed(jax.make_jaxpr(self._pulled_back)(*arguments))
        self.digest = self._hash.hexdigest()

    def __call__(self, *arguments: Any) -> Any:
        results = jaxpr_as_fun(self.jaxpr)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)

    def _pulled_back(self, *arguments: Any) -> Any:
        value, pull_back = jax.vjp(self, *arguments)
        return pull_back(value)

    def _feed(self, value: Any) -> None:
        if value is None or isinstance(value, str | int | np.dtype):
            self._hash.update(f"{value!r},".encode())
        elif isinstance(value, ClosedJaxpr | Jaxpr):
            self._feed_equations(value.jaxpr if isinstance(value, ClosedJaxpr) else value)
            self._feed(getattr(value, "consts", ()))
        elif isinstance(value, tuple | list):
            self._hash.update(b"(%d" % len(value))
            for item in value:
                self._feed(item)
        elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(
            value.dtype, jax.dtypes.prng_key
        ):
            self._feed((str(value.dtype), jax.random.key_data(value)))
        elif _is_numpy(value) or isinstance(value, jax.Array):
            array = np.asarray(value)
            self._hash.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        elif " at 0x" in (text := repr(value)):
            self.portable = False
        else:
            self._hash.update(text.encode() + b",")

    def _feed_equations(self, jaxpr: Jaxpr) -> None:
        numbers: dict[object, int] = {}

        def named(variables: Any) -> list[Any]:
            known = [v for v in variables if isinstance(v, Literal)]
            places = [
                -1 if isinstance(v, Literal) else numbers.setdefault(v, len(numbers))
                for v in variables
            ]
            return [str(places), *(v.val for v in known)]

        self._feed(str([variable.aval for variable in jaxpr.invars]))
        self._feed(named([*jaxpr.constvars, *jaxpr.invars]))
        for equation in jaxpr.eqns:
            name, options = equation.primitive.name, dict(equation.params)
            if name.startswith(("custom_jvp_call", "custom_vjp_call")):
                options = {"call": (inner := options["call_jaxpr"])}
                source = getattr(inner, "jaxpr", inner).debug_info.func_src_info or ""
                self.portable &= source.partition(" at ")[2].startswith(_LIBRARIES)
                options["function"] = source.partition(" at ")[0]
            if name in ("random_seed", "random_wrap"):  # the generator prints its addresses
                options["impl"] = options["impl"].name
            self.portable &= "callback" not in name and not equation.effects
            self._feed(
                (name, sorted(options.items()), named([*equation.invars, *equation.outvars]))
            )
        self._feed(named(jaxpr.outvars))


def _is_numpy(value: object) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, jax.Array | type)


# The same trace for a first example spares the others, which differ only in precision.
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
                if program.portable and program.digest in _recent:
                    self.programs = _recent[program.digest]
                    break
        self.first = self.programs.get(signature(self.example))
        if self.first is not None and len(examples) > 1:
            if len(_recent) >= _REMEMBERED:
                _recent.clear()
            _recent[self.first.digest] = self.programs
        self.portable = self.first is not None and self.first.portable
        self._key = (
            " ".join(p.digest for p in self.programs.values()),
            None if self.portable else id(function),
        )

    def __call__(self, *arguments: Any) -> Any:
        if program := self.programs.get(signature(arguments)):
            return program(*arguments)
        if self.first and Program(self.function, self.example).digest != self.first.digest:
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
        return f"Traced({self._key[0]})"
