"""Telling one job from another, in terms that outlast a process and a release.

A function is known by what it computes, since its code and its compiled form both change when
nothing that matters has.
"""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np

from mcem_jax.batch.sources import Listed, Simulated, Source
from mcem_jax.core import programs
from mcem_jax.engine.request import Request
from mcem_jax.model import columns
from mcem_jax.model.problem import Problem


def describe(request: Request, source: Source) -> dict[str, Any]:
    """A JSON description of a job."""
    problem = request.model.bind(source.first, "none").problem
    if isinstance(source, Simulated):
        sets = source.datasets(np.arange(min(source.count, 256)))
        data: Any = np.sum(
            [_signature(data) * (1 + np.sin(i)) for i, data in enumerate(sets)], 0
        ).tolist()
    else:
        data = _digest(source.datasets if isinstance(source, Listed) else [source.first])
    return {
        "seed": request.seed,
        "number of replicates": source.count,
        "method": _plain(request.method),
        "start": _plain(request.start),
        "data": data,
        "model": [
            problem.space.bounds.astype(str).tolist(),
            list(problem.space.shapes),
            _probe(problem),
        ],
    }


def same(first: Any, second: Any) -> bool:
    """Whether two descriptions agree, numbers to within rounding."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(same(first[k], second[k]) for k in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return bool(np.isclose(first, second, rtol=1e-10, atol=0, equal_nan=True))
    return first == second


def _arrays(data: Any) -> list[tuple[str, np.ndarray]]:
    if hasattr(data, "columns"):
        data = {name: columns.read(data, name) for name in columns.names_of(data)}
    if isinstance(data, dict):
        data = {str(name): value for name, value in data.items()}
    leaves = jax.tree.leaves_with_path(data, lambda node: isinstance(node, list))
    return [(jax.tree_util.keystr(path), np.asarray(leaf)) for path, leaf in leaves]


def _digest(datasets: Any) -> str:
    digest = hashlib.sha256()
    for data in datasets:
        for name, array in _arrays(data):
            numeric = array.dtype.kind in "biuf"
            digest.update(f"{name}{array.shape}".encode())
            digest.update(
                array.astype("<f8").tobytes() if numeric else ascii(array.tolist()).encode()
            )
    return digest.hexdigest()


def _signature(data: Any) -> np.ndarray:
    """A number for each array of a simulated data set; devices may differ in the last digits."""
    return np.array(
        [
            np.nansum(array.ravel() * (2 + np.sin(np.arange(array.size))))
            if array.dtype.kind in "biuf"
            else float(int(_digest([array])[:12], 16))
            for _, array in _arrays(data)
        ]
    )


def _density(problem: Problem, theta: Any) -> Any:
    u = []
    for term, first in zip(problem.terms, problem.first_latents(theta), strict=True):
        wave = np.sin(1.0 + np.arange(first.size)).reshape(first.shape)
        u.append(first + wave * term.space.continuous[:, None, None])
    return problem.log_density(theta, tuple(u)).sum()


def _probe(problem: Problem) -> list[float]:
    wave = np.cos(1.0 + np.arange(problem.space.size))
    return [float(programs.call(_density, problem, scale * wave)) for scale in (1e-6, 0.01, 1.0)]


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = {name: _plain(field) for name, field in vars(value).items() if name[0] != "_"}
        return {"part": type(value).__name__} | fields
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    if code := getattr(value, "__code__", None):
        # A user's schedule or sampler, by its name and the numbers in and around it.
        around = [cell.cell_contents for cell in value.__closure__ or ()]
        inside = [*code.co_consts, *(value.__defaults__ or ()), *around]
        return [
            value.__qualname__,
            *code.co_names,
            *(x for x in inside if isinstance(x, int | float)),
        ]
    return value if value is None or isinstance(value, int | float | str) else type(value).__name__
