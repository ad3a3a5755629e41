"""The numbers behind results, for any number of replicates."""

import math
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mcem_jax.arrays import Columns, Values
from mcem_jax.results import storage

Terms: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]  # a formula's, each with its elements


class Record(dict[str, np.ndarray]):
    """Arrays with replicates on the first axis.

    Traces differ in length, so a `trace_` array holds each replicate's `iterations + 1` rows one
    after another.
    """

    @classmethod
    def of(cls, fields: Mapping[str, ArrayLike]) -> "Record":
        return cls({name: np.asarray(values) for name, values in fields.items()})

    @property
    def count(self) -> int:
        return len(self["status"])

    @property
    def never_ran(self) -> bool:
        return bool(np.isnan(self["params"]).all())

    @cached_property
    def firsts(self) -> np.ndarray:
        """Where each replicate's trace begins."""
        return np.cumsum(self["iterations"] + 1) - self["iterations"] - 1

    def check(self, header: "Header") -> None:
        """Raise `KeyError` for a stored array whose size disagrees with the others."""
        count, elements = self.count, sum(map(math.prod, header.shapes.values()))
        rows = count + sum(self["iterations"].tolist())
        expected = {
            "iterations": (count,),
            "params": (count, elements),
            "cov": (count, elements, elements),
            "trace_params": (rows, elements),
        }
        for name, shape in expected.items():
            if self[name].shape != shape or not elements or (self["iterations"] < 0).any():
                raise KeyError(name)

    def take(self, index: ArrayLike) -> "Record":
        index = np.asarray(index, int)
        lengths = self["iterations"][index] + 1
        offsets = self.firsts[index] - (np.cumsum(lengths) - lengths)
        rows = np.arange(lengths.sum()) + np.repeat(offsets, lengths)
        return Record(
            (name, values.take(rows if name.startswith("trace_") else index, 0))
            for name, values in self.items()
        )

    def without(self, names: Collection[str]) -> "Record":
        return Record({name: values for name, values in self.items() if name not in names})

    def only(self, elements: np.ndarray) -> "Record":
        """The record of these elements of the parameters."""
        fields = {
            name: self[name][:, elements] for name in ("params", "mcse", "ridge", "trace_params")
        }
        for name in self.keys() & {"cov", "mc_cov", "cov_on_edges"}:
            fields[name] = self[name][:, elements][..., elements]
        if "jacobian" in self:
            fields["jacobian"] = self["jacobian"][:, elements]
        fields["suspect"] = np.minimum(
            np.searchsorted(elements, self["suspect"]), len(elements) - 1
        )
        return Record(self | fields)

    def among(self, blank: "Record", elements: np.ndarray, places: np.ndarray) -> "Record":
        """Return it with the parameters of a `blank` record, where these of its own elements take
        those places. The others are NaN, and so is all that is in the engine's coordinates."""
        fields = {name: self.get(name, own) for name, own in blank.items()}
        for name in blank.keys() & {"free", "free_cov", "free_mc_cov", "jacobian"}:
            fields[name] = blank[name]
        for name in "params", "mcse", "ridge", "trace_params":
            fields[name] = blank[name][np.zeros(len(self[name]), int)]
            fields[name][:, places] = self[name][:, elements]
        for name in blank.keys() & {"cov", "mc_cov", "cov_on_edges"}:
            fields[name] = blank[name].copy()
            own = self.get(name, self["cov"])
            fields[name][:, places[:, None], places] = own[:, elements[:, None], elements]
        is_suspect = self["suspect"][:, None] == elements
        fields["suspect"] = np.where(is_suspect.any(1), is_suspect @ places, 0)
        return Record(fields)

    @classmethod
    def stored(cls, arrays: Columns) -> "Record":
        """From a file's arrays, of which earlier releases wrote fewer."""
        count, shape = len(arrays["status"]), arrays["params"].shape
        flags = {"starts_disagree": np.zeros(count, bool), "caution": np.zeros(count, np.int8)}
        independent = arrays["mcse"][..., None] ** 2 * np.eye(shape[1])
        return cls(flags | {"ridge": np.zeros(shape, bool), "mc_cov": independent} | arrays)

    @staticmethod
    def join(records: "Sequence[Record]") -> "Record":
        """A field that only some have is left out, and found again when it is needed."""
        names = [name for name in records[0] if all(name in record for record in records)]
        return Record({name: np.concatenate([r[name] for r in records]) for name in names})

    @staticmethod
    def picked(records: "Sequence[Record]", rows: ArrayLike, threads: int = 1) -> "Record":
        """Return `join(records).take(rows)`, with one copy of each stretch of consecutive rows.
        Several `threads` copy several fields at once."""
        stretches = _stretches([record.count for record in records], np.asarray(rows, int))
        ends = [np.append(0, np.cumsum(record["iterations"] + 1)) for record in records]
        of_traces = [(at, slice(ends[at][own.start], ends[at][own.stop])) for at, own in stretches]

        def field(name: str) -> np.ndarray:
            parts = of_traces if name.startswith("trace_") else stretches
            return np.concatenate([records[at][name][own] for at, own in parts])

        used = [records[at] for at in sorted({at for at, _ in stretches})]
        names = [name for name in used[0] if all(name in record for record in used)]
        if threads == 1:
            return Record({name: field(name) for name in names})
        with ThreadPoolExecutor(threads) as pool:
            return Record(zip(names, pool.map(field, names), strict=True))

    def padded(self, name: str) -> np.ndarray:
        """(replicates, iterations, ...): a trace without its start, zero after a replicate ends."""
        steps = np.arange(self["iterations"].max(initial=0))
        inside = steps < self["iterations"][:, None]
        values = np.zeros(inside.shape + self[name].shape[1:], self[name].dtype)
        values[inside] = self[name][(self.firsts[:, None] + 1 + steps)[inside]]
        return values


def _stretches(counts: list[int], rows: np.ndarray) -> list[tuple[int, slice]]:
    """Cut rows that count through records of these lengths into stretches. Each is the number of a
    record, and some consecutive rows of its own."""
    firsts = np.cumsum([0, *counts])
    is_a_first = np.zeros(firsts[-1] + 1, bool)
    is_a_first[firsts] = True
    breaks = np.flatnonzero((np.diff(rows) != 1) | is_a_first[rows[1:]]) + 1
    bounds = np.concatenate([[0], breaks, [len(rows)]])
    owners = np.searchsorted(firsts, rows[bounds[:-1]], "right") - 1
    beginnings = rows[bounds[:-1]] - firsts[owners]
    ends = beginnings + np.diff(bounds)
    own_rows = map(slice, beginnings.tolist(), ends.tolist())
    return list(zip(owners.tolist(), own_rows, strict=True))


def split(shapes: dict[str, tuple[int, ...]], values: Values) -> dict[str, Values]:
    """An array with elements on its last axis, as a dict by parameter."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()]).tolist()
    return {
        name: values[..., end - math.prod(shape) : end].reshape(values.shape[:-1] + shape)
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }


def element_names(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    """A name for each scalar, such as `beta[1]`."""
    return [
        f"{name}[{','.join(map(str, place))}]" if shape else name
        for name, shape in shapes.items()
        for place in np.ndindex(shape)
    ]


@dataclass(frozen=True, eq=False)
class Header:
    """What all the replicates of a result have in common."""

    shapes: dict[str, tuple[int, ...]]
    bounds: np.ndarray  # (2, elements)
    free: int  # the number of free parameters
    method: str
    seed: int
    device: str
    notes: tuple[str, ...] = ()  # what was made of the data that a reader might not expect
    fixed: dict[str, float] = field(default_factory=dict)  # by element
    penalised: bool = False
    reml: bool = False
    terms: Terms = ()
    hypotheses: Columns = field(default_factory=dict)  # of a batch; see `Hypotheses.type_three`
    by: str = ""  # the column that split a table into replicates, with each one's label
    labels: np.ndarray | None = None
    reasons: dict[int, str] = field(default_factory=dict)  # why a replicate's data were refused

    @cached_property
    def elements(self) -> list[str]:
        return element_names(self.shapes)

    def split(self, values: Values) -> dict[str, Values]:
        return split(self.shapes, values)

    def flat(self, values: Mapping[str, ArrayLike], argument: str) -> np.ndarray:
        """The inverse of `split` for one set of values; NaN for a parameter left out."""
        flat = np.full(len(self.elements), np.nan)
        views = self.split(flat)
        for name, value in values.items():
            if name not in views:
                raise ValueError(f"{argument} names {name!r}; the parameters are {list(views)}")
            views[name][...] = value
        return flat

    def to_json(self) -> storage.Json:
        bounds = [[repr(float(end)) for end in ends] for ends in self.bounds]
        about = {
            name: getattr(self, name) for name in ("free", "method", "seed", "device", "notes")
        }
        about |= {
            "fixed": {name: repr(v) for name, v in self.fixed.items()},
            "penalised": self.penalised,
            "reml": self.reml,
            "terms": self.terms,
            "hypotheses": {term: rows.tolist() for term, rows in self.hypotheses.items()},
        }
        if self.labels is not None:
            labels, reasons = storage.labels_to_json(self.labels), list(self.reasons.items())
            about |= {"by": self.by, "labels": labels, "reasons": reasons}
        return {"shapes": list(self.shapes.items()), "bounds": bounds} | about

    @classmethod
    def from_json(cls, stored: storage.Json) -> "Header":
        shapes = {name: tuple(shape) for name, shape in stored["shapes"]}
        fields: storage.Json = stored | {
            "shapes": shapes,
            "bounds": np.array(stored["bounds"], float),
        }
        fields["fixed"] = {name: float(value) for name, value in stored.get("fixed", {}).items()}
        if "labels" in stored:
            fields |= {
                "labels": storage.labels_from_json(stored["labels"]),
                "reasons": dict(stored["reasons"]),
            }
        fields["terms"] = tuple((name, tuple(own)) for name, own in stored.get("terms", ()))
        fields["hypotheses"] = {
            term: np.array(rows, float) if rows else np.zeros((0, 0))
            for term, rows in stored.get("hypotheses", {}).items()
        }
        fields["notes"] = tuple(stored.get("notes", ()))
        return cls(**fields)
