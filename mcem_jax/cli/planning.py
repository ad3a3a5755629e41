"""`mcem-jax power`."""

import json
import sys
import warnings
from argparse import Namespace
from functools import partial
from typing import TYPE_CHECKING

import mcem_jax as mc
from mcem_jax import checks
from mcem_jax.cli import reading, tables
from mcem_jax.glmm.model import MixedModel
from mcem_jax.results.text import inert

if TYPE_CHECKING:
    from pandas import DataFrame

_USUAL_TARGET = 0.8


def run(model: MixedModel, options: Namespace) -> int:
    if (options.along is None) != (options.sizes is None):
        raise ValueError("--along and --sizes go together")
    is_a_curve = len(set(options.sizes or ())) > 1
    if options.target is not None and not is_a_curve:
        raise ValueError("--target needs two --sizes or more")
    target = _USUAL_TARGET if options.target is None else options.target
    checks.between("--target", target, 0, 1)
    params, table = _params(options), reading.read(options, model.formula, labelled_response=False)
    design: object = table
    if options.along is not None:
        groupings = [name for term in model.formula.random for name in term.grouping]
        checks.one_of("grouping in --along:", options.along, groupings)
        design = partial(_copies, table, options.along, groupings)
    names = "test sizes replicates alpha statistic seed reml"
    given = {name: value for name in names.split() if (value := getattr(options, name)) is not None}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        curve = mc.study.power(model, design, params, **given)
        size = curve.size_for(target) if is_a_curve else None
    for warning in caught:
        print(f"mcem-jax: warning: {inert(warning.message)}", file=sys.stderr)
    if options.json:
        needed = (
            {} if size is None else {"size_for": {"power": target, "size": size.size} | vars(size)}
        )
        print(json.dumps(tables.strict(curve.columns | needed), allow_nan=False), flush=True)
    else:
        print(
            repr(curve) + f"\nThe size for a power of {target:g}: {size}" * is_a_curve, flush=True
        )
    if options.table:
        tables.write(curve.to_frame().set_index("size"), options.table)
    if options.plot:
        curve.plot().savefig(options.plot)
    return int(curve["failed"].any())


def _params(options: Namespace) -> dict[str, float]:
    params = {}
    if options.pilot is not None:
        pilot = mc.load(options.pilot)
        if not (isinstance(pilot, mc.Fit) and pilot.converged):
            raise ValueError(f"--pilot {options.pilot}: that is not a single fit with a maximum")
        params = dict(zip(pilot.names, pilot.to_frame()["estimate"], strict=True))
    for given in options.param:
        name, _, value = given.rpartition("=")
        try:
            params[name.strip()] = float(value)
        except ValueError:
            raise ValueError(f"--param {given}: write a name, = and a number") from None
    return params


def _copies(table: "DataFrame", along: str, groupings: list[str], size: int) -> "DataFrame":
    """The table, repeated until it has so many groups. Those nested in them are new in each copy
    too, and crossed ones are shared."""
    import pandas as pd

    groups = table[along].nunique()
    if size % groups:
        raise ValueError(f"--sizes {size}: the file has {groups} groups, so give multiples of that")
    nested = [name for name in groupings if table.groupby(name)[along].nunique().max() == 1]
    copies = (
        table.assign(**{name: f"{copy} " + table[name].astype("string") for name in nested})
        for copy in range(size // groups)
    )
    return pd.concat(copies)
