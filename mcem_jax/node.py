"""Frozen dataclasses that are also JAX pytrees."""

import dataclasses
from typing import Any, Literal, Self, dataclass_transform

import jax


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field that shapes the compiled program: a new value means a new compilation."""
    return dataclasses.field(default=default, metadata={"static": True})


def keyword(*, default: Any, kw_only: Literal[True] = True) -> Any:
    """A static field that can only be given by name, so that subclasses' fields come first."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, keyword))
class Node:
    """A subclass is a frozen dataclass whose fields are traced, except those marked `static`."""

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(node)
            return [values[name] for name in traced], tuple(values[name] for name in fixed)

        def unflatten(constants: tuple[Any, ...], leaves: Any) -> Node:
            # `__init__` is skipped because its checks cannot run on tracers.
            node = object.__new__(cls)
            vars(node).update(zip(fixed + traced, (*constants, *leaves), strict=True))
            return node

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed and nothing checked, so that it works under `jit`."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node
