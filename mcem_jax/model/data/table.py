"""The dict of columns that users' functions receive."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from mcem_jax.arrays import Array, Columns
from mcem_jax.model.data import columns

_Constants = tuple[tuple[str, ...], tuple[tuple[str, int], ...]]  # the names, and the levels


@jax.tree_util.register_pytree_node_class
class ColumnDict(dict[str, Array]):
    """A dict whose missing key is reported as a missing column.

    `levels` holds the number of levels of each grouping, as plain integers that can size arrays.
    """

    def __init__(
        self, values: Mapping[str, Array], levels: Mapping[str, int] | None = None
    ) -> None:
        super().__init__(values)
        self.levels = dict(levels or {})

    def __missing__(self, name: str) -> Array:
        raise columns.missing_column(name, self)

    def tree_flatten(self) -> tuple[list[Array], _Constants]:
        names = tuple(sorted(self, key=str))
        return [self[name] for name in names], (names, tuple(self.levels.items()))

    @classmethod
    def tree_unflatten(cls, constants: _Constants, values: list[Array]) -> "ColumnDict":
        return cls(dict(zip(constants[0], values, strict=True)), dict(constants[1]))


def checked_arrays(data: Any, finite: bool = True) -> Any:
    """A pytree of checked NumPy arrays. A list of numbers is one array, a frame is a dict."""
    if hasattr(data, "columns"):
        data = {name: columns.read(data, name) for name in columns.names_of(data)}

    def is_array(node: object) -> bool:
        while isinstance(node, list) and node:
            node = node[0]
            if isinstance(node, int | float):
                return True
        return False

    def check(path: jax.tree_util.KeyPath, leaf: ArrayLike) -> np.ndarray:
        return columns.numbers(np.asarray(leaf), f"data{jax.tree_util.keystr(path)}", finite)

    data = jax.tree.map_with_path(check, data, is_leaf=is_array)
    return ColumnDict(data) if type(data) is dict else data


def _recorded(
    call: Callable[[ColumnDict], object], kinds: tuple[tuple[str, bool, tuple[int, ...]], ...]
) -> tuple[str, ...]:
    seen = set()

    class Recording(ColumnDict):
        def __getitem__(self, name: str) -> Array:
            seen.add(name)
            return super().__getitem__(name)

        def get(self, name: str, default: Any = None) -> Any:
            return self[name] if name in self else default  # noqa: SIM401

    def trace() -> None:
        call(Recording({n: jnp.zeros(shape, int if whole else float) for n, whole, shape in kinds}))

    try:
        jax.eval_shape(trace)
    except KeyError as error:
        raise ValueError(
            f"a density asks for {error}, which is not in params or effects"
        ) from error
    except TypeError as error:
        if "float32" not in str(error):
            raise
        raise ValueError(
            "a density is traced in 64 bits, and mixes in a 32-bit array where JAX needs one type, "
            f"as in the state of a scan; make that array with NumPy or inside the density ({error})"
        ) from error
    if not seen:
        raise ValueError("log_lik reads no column; it should use row[name] for the response")
    return tuple(name for name, _, _ in kinds if name in seen)


def columns_read(
    call: Callable[[ColumnDict], object], table: Columns, traces: dict[Hashable, tuple[str, ...]]
) -> tuple[str, ...]:
    """The columns that `call` reads of a row, found by tracing it. Others may hold anything."""
    kinds = tuple((name, c.dtype.kind in "biu", c.shape[1:]) for name, c in table.items())
    if kinds not in traces:
        traces[kinds] = _recorded(call, kinds)
    return traces[kinds]
