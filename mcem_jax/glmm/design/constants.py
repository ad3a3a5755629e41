"""Taking a formula's constants from all the rows of a table, and keeping them in a file."""

import ast
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mcem_jax.arrays import Columns
from mcem_jax.glmm.design.evaluation import Evaluator
from mcem_jax.glmm.formula import bases, syntax
from mcem_jax.glmm.formula.expressions import names_in
from mcem_jax.glmm.formula.formula import Formula
from mcem_jax.glmm.frame import Constants, Factor, Frame
from mcem_jax.results import storage


def of_all_rows(formula: Formula, data: object, frame: Frame, given: Constants) -> Constants:
    """Return the `given` constants, with the others from rows that the frame has dropped too.

    R likewise works out each variable before it leaves out the rows that lack another.
    """
    if frame.complete.all():
        return given
    found = replace(given, time_unit=given.time_unit or _time_unit(data, frame))
    for call in transforms(formula):
        text, names = syntax.show(call), names_in([call])
        if text in found.values or not set(names) <= frame.columns.keys():
            continue
        with suppress(ValueError):  # a fault in a row that is dropped is no reason to refuse a fit
            rows = replace(Frame.of(data, names), constants=found)
            values = Evaluator(rows).numbers(call.args[0], rows)
            if len(values) > len(frame):
                found = replace(found, values={**found.values, text: values[np.isfinite(values)]})
    return found


def _time_unit(data: object, frame: Frame) -> str:
    factors = {name: own for name, own in frame.columns.items() if isinstance(own, Factor)}
    dated = [name for name, factor in factors.items() if factor.seconds is not None]
    units = {Frame.of(data, [name]).time_unit.name for name in dated}
    return "seconds" if "seconds" in units else frame.time_unit.name


def transforms(formula: Formula) -> list[ast.Call]:
    """Return the calls that learn constants. One that is inside another comes before it."""
    offsets = [node for own in formula.offsets.values() for node in own.values()]
    nodes = [*formula.response, *formula.variables.values(), *offsets]
    calls = [part for node in nodes for part in ast.walk(node) if isinstance(part, ast.Call)]
    return [call for call in reversed(calls) if syntax.show(call.func) in bases.OPTIONS]


def stored(constants: Constants) -> tuple[storage.Json, Columns]:
    about = {
        "transforms": list(constants.values),
        "levels": {name: storage.labels_to_json(own) for name, own in constants.levels.items()},
        "time_unit": constants.time_unit,
        "is_partial": constants.is_partial,
    }
    arrays = {f"transform{at}": values for at, values in enumerate(constants.values.values())}
    return {"constants": about}, arrays


def restored(about: storage.Json, arrays: Columns) -> Constants:
    """Undo `stored`, and take the arrays out of `arrays`. Formats before 4 have only a unit."""
    if "constants" not in about:
        return Constants(time_unit="seconds" if about.get("in_seconds") else None)
    own = about["constants"]
    values = {text: arrays.pop(f"transform{at}") for at, text in enumerate(own["transforms"])}
    levels = {name: storage.labels_from_json(kept).tolist() for name, kept in own["levels"].items()}
    return Constants(values, levels, own["time_unit"], own["is_partial"])
