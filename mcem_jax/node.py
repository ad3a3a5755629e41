"""Frozen dataclasses that are also JAX pytrees."""

import dataclasses
from collections.abc import Hashable
from functools import cache
from typing import Any, Literal, Self, dataclass_transform

import jax


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field that shapes the compiled program: a new value means a new compilation."""
    return dataclasses.field(default=default, metadata={"static": True})


def keyword(*, default: Any, kw_only: Literal[True] = True) -> Any:
    """A static field that can only be given by name, so that subclasses' fields come first."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@cache
def _names(kind: type) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The static and the traced fields. They are read late, since a class that is unpickled on a
    worker is made empty and gets its fields afterwards."""
    fields = dataclasses.fields(kind)
    fixed = tuple(field.name for field in fields if field.metadata.get("static"))
    return fixed, tuple(field.name for field in fields if field.name not in fixed)


@dataclass_transform(frozen_default=True, field_specifiers=(static, keyword, dataclasses.field))
class Node:
    """A subclass is a frozen dataclass whose fields are traced, except those marked `static`.

    `jax.tree_util.register_dataclass` would run `__init__`, whose checks cannot take tracers.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        kind: Any = dataclasses.dataclass(frozen=True)(cls)

        def flatten(node: Node) -> tuple[list[object], tuple[Hashable, ...]]:
            values, (fixed, traced) = vars(node), _names(kind)
            return [values[name] for name in traced], tuple(values[name] for name in fixed)

        def unflatten(constants: tuple[Hashable, ...], leaves: Any) -> Node:
            node = object.__new__(cls)
            vars(node).update(zip(sum(_names(kind), ()), (*constants, *leaves), strict=True))
            return node

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed and nothing checked, so that it works under `jit`."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node
