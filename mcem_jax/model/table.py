"""The dict of columns that users' functions receive."""

from typing import Any

import jax

from mcem_jax.model.columns import missing_column


@jax.tree_util.register_pytree_node_class
class Table(dict[Any, Any]):
    """A dict whose missing key is reported as a missing column.

    `levels` holds the number of levels of each grouping, as plain integers that can size arrays.
    """

    def __init__(self, columns: Any = (), levels: Any = ()) -> None:
        super().__init__(columns)
        self.levels = dict(levels)

    def __missing__(self, name: Any) -> Any:
        raise missing_column(name, self)

    def tree_flatten(self) -> tuple[Any, Any]:
        names = tuple(sorted(self, key=str))
        return [self[name] for name in names], (names, tuple(self.levels.items()))

    @classmethod
    def tree_unflatten(cls, constants: Any, values: Any) -> "Table":
        return cls(zip(constants[0], values, strict=True), constants[1])
