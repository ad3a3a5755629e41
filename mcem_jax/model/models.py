"""The two ways to write a model, and how each takes its data."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcem_jax.model import blocks, columns, freezing, sparsity, writing
from mcem_jax.model.closed_forms import ClosedForms
from mcem_jax.model.grouped import Effect, GroupedProblem
from mcem_jax.model.guarding import guarded
from mcem_jax.model.layout import Layout, arrange, round_up
from mcem_jax.model.problem import Alike, Bound, JointProblem, Problem, Term
from mcem_jax.model.space import Space
from mcem_jax.model.table import Table
from mcem_jax.tracing import signature

T = TypeVar("T")
# What tracing the user's functions has shown in one call of `fit` or `fit_many`, by data shape.
Traces = dict[Hashable, Any]

_NO_CLOSED_FORMS = ClosedForms()
MOST_PARAMETERS = 2000  # the information is dense, and is decomposed in every iteration
_FEW_LATENTS = 32  # are not worth a search for structure
# What importance sampling takes: continuous latents in a lattice and at most, and integer values.
_LATTICE, _LARGEST_UNIT, _FEW_VALUES = 6, 20, 512


@dataclass(frozen=True)
class Simulator:
    """A function from a key to a data set, which `fit_many` runs in 64 bits."""

    function: Callable[[Array], Any]
    wide = True

    def __call__(self, key: Array) -> Any:
        return self.function(key)


def _fresh(array: np.ndarray) -> Array:
    """A copy, since JAX ties a NumPy array to the precision in which it first saw it."""
    return jnp.asarray(np.array(array))


class BaseModel:
    """What every kind of model holds."""

    start: dict[str, Any] | None = None

    def __init__(self, density: Any, name: str, params: Any, closed: ClosedForms | None) -> None:
        if not callable(density):
            raise ValueError(f"{name} must be a function, not {density!r}")
        if not (closed is None or isinstance(closed, ClosedForms)):
            raise ValueError(f"closed must be an mc.ClosedForms, not {closed!r}")
        self.params = params
        self.space = params if isinstance(params, Space) else Space.of(params, "params")
        self.closed = closed or ClosedForms()
        if self.space.bare:
            raise ValueError("params must be a dict of supports, such as {'mu': mc.real()}")
        if self.space.size > MOST_PARAMETERS:
            raise ValueError(
                f"the model has {self.space.size:,} parameters, past the limit of "
                f"{MOST_PARAMETERS:,}; make some of them latents with a common distribution"
            )
        if not self.space.continuous.all():
            raise ValueError("params cannot be integers: mc.integer is for latents only")

    def starting_at(self, **start: Any) -> Self:
        """The same model with a start of its own, for parameters that `fit` is given none for."""
        return self._with(start=start)

    def simulator(self, data: Any, params: Any) -> Callable[[Array], Any]:
        """A JAX function from a key to a new data set on the design of `data`, for `fit_many`."""
        return self._simulator(_arrays(data), params)

    def guarded(self) -> "BaseModel":
        """The same model with its densities guarded; see `guarding`."""
        raise NotImplementedError

    def coded_like(self, bound: Bound, time_unit: str) -> "BaseModel":
        """The same model, which puts any data set's levels in the order that these data have."""
        return self

    def _with(self, **attributes: object) -> Self:
        model = copy.copy(self)
        vars(model).update(attributes)
        return model

    def bind(self, data: Any, padding: str = "fine", traces: Traces | None = None) -> Bound:
        raise NotImplementedError

    def bind_standard(self, data: Any, padding: str, traces: Traces) -> Bound:
        """`bind`, in whichever coordinates suit the default method best."""
        return self.bind(data, "fine" if padding == "shared" else padding, traces)

    def bind_units(self, data: Any, padding: str, traces: Traces) -> Bound:
        """`bind_standard`, for a sampler that is yet to be chosen and so can take any problem."""
        return self.bind_standard(data, padding, traces)

    def bind_alike(self, bound: Bound, stacks: dict[Any, np.ndarray]) -> list[Alike] | None:
        """Many data sets at once, from the `stacks` of the columns in which they differ from the
        `bound` one. None if they must be bound one by one."""
        return None

    def check_simulator(self) -> None:
        if self.closed.simulate is None:
            raise ValueError("simulating needs a model with mc.ClosedForms(simulate=...)")

    def _simulator(self, data: Any, params: Any) -> Callable[[Array], Any]:
        self.check_simulator()
        simulate: Any = self.closed.simulate
        self.space.check_whole(params)
        values = {name: np.asarray(value, float) for name, value in params.items()}
        return Simulator(lambda key: simulate(key, *jax.tree.map(_fresh, (values, data))))


class Model(BaseModel):
    """Any missing-data model.

    Args:
        log_joint: `(params, u, data) -> float`, log f(y, u; θ) with its constants.
        params: a dict of supports.
        latent: a support or a dict of supports, or a function of the data that returns either.
        closed: what the model knows in closed form.
        observations: the sample size for BIC, or a function of the data that returns it. By
            default it is the longest first axis in the data.
    """

    _takes_only_finite_data = True

    def __init__(
        self,
        log_joint: Callable[..., Any],
        *,
        params: Any,
        latent: Any,
        closed: ClosedForms | None = None,
        observations: int | Callable[[Any], int] | None = None,
    ) -> None:
        super().__init__(log_joint, "log_joint", params, closed)
        self.log_joint, self.latent, self.observations = log_joint, latent, observations
        if not callable(latent):
            Space.of(latent, "latent")

    def guarded(self) -> BaseModel:
        return self._with(log_joint=guarded(self.log_joint))

    def bind(self, data: Any, padding: str = "fine", traces: Traces | None = None) -> Bound:
        """Check the data and join them to the model. The data of a `Model` are never padded."""
        return self._bind(data, traces, by_units=False)

    def bind_units(self, data: Any, padding: str, traces: Traces) -> Bound:
        return self._bind(data, traces, by_units=True)

    def bind_alike(self, bound: Bound, stacks: dict[Any, np.ndarray]) -> list[Alike] | None:
        by_value = isinstance(bound.problem, blocks.BlockProblem) or callable(self.observations)
        if by_value or callable(self.latent) or not isinstance(bound.problem.data, dict):
            return None
        return Alike.of(bound, stacks, data=np.asarray)

    def _bind(self, data: Any, traces: Traces | None, by_units: bool) -> Bound:
        data = _arrays(data, self._takes_only_finite_data)
        latent = Space.of(self.latent(data) if callable(self.latent) else self.latent, "latent")
        leaves = jax.tree.leaves(data)
        lengths = [len(leaf) for leaf in leaves if leaf.ndim]
        if lengths and not max(lengths):
            raise ValueError("the data have no rows")
        plain = JointProblem(
            space=self.space,
            terms=(Term("latent", latent, 1),),
            closed=self.closed,
            work=round_up(max([latent.size, *(leaf.size for leaf in leaves)]), 0),
            dtype="float64",
            data=data,
            log_joint=self.log_joint,
        )
        problem = _structured(plain, traces, by_units)
        size = self.observations(data) if callable(self.observations) else self.observations
        named = {
            jax.tree_util.keystr(path, simple=True): leaf
            for path, leaf in jax.tree.leaves_with_path(
                dict(data) if isinstance(data, Table) else data
            )
            if leaf.ndim and len(leaf) == max(lengths)
        }
        size = size or max(lengths, default=None)
        written = writing.joint(self.log_joint, self.space, latent, data)
        return Bound(problem, np.zeros(self.space.size), size, {}, named, {}, written, [latent])


def _arrays(data: Any, finite: bool = True) -> Any:
    """A pytree of checked NumPy arrays. A list of numbers is one array, a frame is a dict."""
    if hasattr(data, "columns"):
        data = {name: columns.read(data, name) for name in columns.names_of(data)}

    def is_array(node: Any) -> bool:
        while isinstance(node, list) and node:
            node = node[0]
            if isinstance(node, int | float):
                return True
        return False

    def check(path: Any, leaf: Any) -> np.ndarray:
        return columns.numbers(np.asarray(leaf), f"data{jax.tree_util.keystr(path)}", finite)

    data = jax.tree.map_with_path(check, data, is_leaf=is_array)
    return Table(data) if type(data) is dict else data


def once(traces: Traces | None, key: Hashable, make: Callable[[], T]) -> T:
    traces = {} if traces is None else traces
    if (found := traces.get(key)) is None:
        found = traces[key] = make()
    return found


def _is_small(unit: Space) -> bool:
    return unit.continuous.sum() <= _LATTICE and unit.combinations <= _FEW_VALUES


def _structured(plain: JointProblem, traces: Traces | None, by_units: bool) -> Problem:
    """The problem with its functions traced, and with the independent rows or the band that its
    latents have."""
    key, latent = signature(plain), plain.terms[0].space
    problem = plain.replace(**once(traces, key, lambda: freezing.joint(plain)))
    unit = blocks.unit_of(latent) if by_units and not _is_small(latent) else None
    reals = unit and unit.space.continuous.all() and unit.space.size <= _LARGEST_UNIT
    if unit and (reals or _is_small(unit.space)) and (separate := blocks.separated(problem, unit)):
        return separate
    if latent.continuous.all() and latent.size > _FEW_LATENTS:
        return problem.replace(**once(traces, ("band", key), lambda: sparsity.examine(problem)))
    return problem


class Hierarchical(BaseModel):
    """Rows that are independent given the effects of their groups.

    Args:
        log_lik: `(params, u, row) -> float`, the log-density of one row. `u[name]` is the effect
            of the row's level in that grouping, and `row[column]` is its value in that column.
        effects: an `Effect` for each column of labels. Several give nested or crossed effects.
        params: a dict of supports.
        closed: what the model knows in closed form.
    """

    def __init__(
        self,
        log_lik: Callable[..., Any],
        *,
        effects: Mapping[str, Effect],
        params: Any,
        closed: ClosedForms | None = None,
    ) -> None:
        super().__init__(log_lik, "log_lik", params, closed)
        if not isinstance(effects, Mapping) or not effects:
            raise ValueError("effects must map at least one column of labels to an mc.Effect")
        for name, effect in effects.items():
            if not isinstance(effect, Effect):
                raise ValueError(f"effects[{name!r}] must be an mc.Effect, not {effect!r}")
        self.log_lik, self.effects = log_lik, dict(effects)

    def guarded(self) -> BaseModel:
        effects = {name: copy.copy(effect) for name, effect in self.effects.items()}
        for effect in effects.values():
            vars(effect)["log_density"] = guarded(effect.log_density)
        return self._with(log_lik=guarded(self.log_lik), effects=effects)

    def bind(self, data: Any, padding: str = "fine", traces: Traces | None = None) -> Bound:
        """Check the data and join them to the model; `layout.arrange` explains `padding`."""
        names = columns.names_of(data)
        for name in self.effects:
            if name not in names:
                raise columns.missing_column(name, names)
        table = {name: columns.read(data, name) for name in names}
        bound = self.join(table, columns_read(self._call, table, traces), padding)
        fields = once(traces, signature(bound.problem), lambda: freezing.grouped(bound.problem))
        return bound._replace(problem=bound.problem.replace(**fields))

    def bind_alike(self, bound: Bound, stacks: dict[Any, np.ndarray]) -> list[Alike] | None:
        read = {
            n: s for n, s in stacks.items() if n in bound.columns or n in (bound.problem.data or ())
        }
        if not stacks.keys().isdisjoint(self.effects) or (
            bound.problem.data and read.keys() - bound.columns
        ):
            return None
        return Alike.of(bound, read, data=np.asarray, rows=lambda stack: stack[:, bound.source])

    def _call(self, row: Table) -> None:
        u = {n: e.space.constrain(jnp.zeros(e.space.size)) for n, e in self.effects.items()}
        self.log_lik(self.space.constrain(jnp.zeros(self.space.size)), u, row)

    def join(self, table: dict[Any, np.ndarray], wanted: Sequence[Any], padding: str) -> Bound:
        """Lay out the `wanted` columns by group, and leave the functions as they are."""
        rows = columns.common_length({name: table[name] for name in (*self.effects, *wanted)})
        values = {name: columns.numbers(table[name], f"column {name!r}") for name in wanted}

        if self.closed.used_in_fitting:
            padding = "none"
        labels, codes, layout = _grouped({name: table[name] for name in self.effects}, padding)
        visible = _visible(table, labels, codes) if padding == "none" else None
        padded = layout.used is not None
        problem = GroupedProblem(
            space=self.space,
            terms=tuple(
                Term(name, effect.space, levels)
                for (name, effect), levels in zip(self.effects.items(), layout.levels, strict=True)
            ),
            closed=self.closed if padding == "none" else _NO_CLOSED_FORMS,
            work=round_up(rows, 0),
            dtype="float64",
            data=visible,
            log_lik=self.log_lik,
            priors=tuple(self.effects.values()),
            rows={name: column[layout.source] for name, column in values.items()},
            used=layout.used,
            codes=layout.codes,
            counts=np.array([len(levels) for levels in labels.values()]) if padded else None,
        )
        counts = [len(levels) for levels in labels.values()]
        written = writing.grouped(self.log_lik, self.effects, self.space, values, codes, counts)
        spaces, start = [e.space for e in self.effects.values()], np.zeros(self.space.size)
        return Bound(problem, start, rows, labels, values, codes, written, spaces, layout.source)

    def simulator(self, data: Any, params: Any) -> Callable[[Array], Any]:
        table = {name: columns.read(data, name) for name in columns.names_of(data)}
        labels, codes, _ = _grouped({name: table[name] for name in self.effects}, "none")
        return self._simulator(_visible(table, labels, codes), params)


def _visible(table: dict[Any, np.ndarray], labels: dict[str, Any], codes: dict[str, Any]) -> Table:
    """The data as closed forms see them."""
    rows = len(next(iter(codes.values())))
    numeric = {
        name: columns.numbers(column, name, finite=False)
        for name, column in table.items()
        if column.dtype.kind in "biuf" and len(column) == rows
    }
    return Table(numeric | codes, {name: len(levels) for name, levels in labels.items()})


_Grouping = tuple[dict[str, np.ndarray], dict[str, np.ndarray], Layout]


def _grouped(groups: dict[str, np.ndarray], padding: str) -> _Grouping:
    """Labels, codes and layout. The data sets of a study mostly share them, so a few are kept."""
    if all(g.dtype.kind in "iuU" and g.ndim == 1 and g.nbytes < 2**17 for g in groups.values()):
        return _remembered(tuple((n, g.dtype, g.tobytes()) for n, g in groups.items()), padding)
    return _group(groups, padding)


@lru_cache(maxsize=32)
def _remembered(groups: tuple[tuple[str, Any, bytes], ...], padding: str) -> _Grouping:
    return _group({name: np.frombuffer(raw, dtype) for name, dtype, raw in groups}, padding)


def _group(groups: dict[str, np.ndarray], padding: str) -> _Grouping:
    labels, codes = {}, {}
    for name, column in groups.items():
        labels[name], codes[name] = columns.factorize(column, name)
    return labels, codes, arrange(list(codes.values()), list(map(len, labels.values())), padding)


def columns_read(
    call: Callable[[Table], object], table: dict[Any, np.ndarray], traces: Traces | None
) -> tuple[Any, ...]:
    """The columns that `call` reads of a row, found by tracing it. Others may hold anything."""
    kinds = tuple((name, c.dtype.kind in "biu", c.shape[1:]) for name, c in table.items())
    return once(traces, kinds, lambda: _recorded(call, kinds))


def _recorded(
    call: Callable[[Table], object], kinds: tuple[tuple[Any, bool, tuple[int, ...]], ...]
) -> tuple[Any, ...]:
    seen = set()

    class Recording(Table):
        def __getitem__(self, name: Any) -> Any:
            seen.add(name)
            return super().__getitem__(name)

        def get(self, name: Any, default: Any = None) -> Any:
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
