"""What each command does. Each returns its exit code."""

import json
import math
import os
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import mcem_jax as mc
from mcem_jax import checks
from mcem_jax.cli import reading, tables
from mcem_jax.compiling import cache
from mcem_jax.extras import require
from mcem_jax.results.storage import labels_to_json
from mcem_jax.results.text import inert


def demo(options: Namespace) -> int:
    from mcem_jax.cli import demonstration

    if options.no_cache:
        cache.disable()
    return demonstration.run(options.seed)


def check(options: Namespace) -> int:
    from mcem_jax.cli import selfcheck

    checks.whole("--replicates", options.replicates)
    return selfcheck.run(options.replicates)


def fit(options: Namespace) -> int:
    _check_outputs(options)
    model = mc.glmm(options.formula, options.family, options.link)
    data = reading.read(options, model.formula, labelled_response=model.family.name == "binomial")
    if options.no_cache:
        cache.disable()
    names = "seed method precision max_iterations max_draws max_seconds replicates by workers"
    given = {name: value for name in names.split() if (value := getattr(options, name)) is not None}
    if not (many := bool(given.keys() & {"replicates", "by"})) and "workers" in given:
        raise ValueError("--workers needs --by or --replicates")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        result = (mc.fit_many if many else mc.fit)(model, data, **given)
    for warning in caught:
        print(f"mcem-jax: warning: {inert(warning.message)}", file=sys.stderr)
    dropped = int(data.isna().any(axis=1).sum())
    if dropped and (options.json or many):
        print(f"mcem-jax: {dropped:,} rows dropped for missing values", file=sys.stderr)
    for note in result.notes if options.json else ():
        print(f"mcem-jax: note: {inert(note)}", file=sys.stderr)
    return _report(result, options)


def show(options: Namespace) -> int:
    _check_outputs(options)
    return _report(mc.load(options.file), options)


def _check_outputs(options: Namespace) -> None:
    """Refuse, before any fitting, a path that could not be written or would destroy the input."""
    taken = [Path(options.file).resolve()]
    for flag in ("save", "plot", "table"):
        if (name := getattr(options, flag, None)) is None:
            continue
        path = Path(name).resolve()
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(f"--{flag} {name}: that is not a file in a folder that can be written")
        if path in taken:
            raise ValueError(f"--{flag} {name} would overwrite a file that this command uses")
        taken.append(path)
    if options.table is not None and Path(options.table).suffix.lower() not in tables.SUFFIXES:
        raise ValueError(f"--table {options.table}: the name must end in .csv, .tsv or .xlsx")
    if options.plot is not None:
        if Path(options.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"--plot {options.plot}: the name must end in .png, .pdf or .svg")
        require("matplotlib", "plot")


def _report(result: Any, options: Namespace) -> int:
    if options.json:
        print(json.dumps(_as_json(result), allow_nan=False), flush=True)
    else:
        by_label = getattr(result, "labels", None) is not None
        print(tables.text(result.to_frame()) if by_label else result.summary(), flush=True)
    if options.table:
        tables.write(result.to_frame(), options.table)
    if getattr(options, "save", None):
        result.save(options.save)
    if options.plot:
        mc.plots.paths(result[:20] if isinstance(result, mc.Fits) else result).savefig(options.plot)
    return 0 if np.all(result.converged) else 1


def _as_json(result: Any) -> dict[str, Any]:
    """For replicates, each value is a list with an entry for each."""

    def strict(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return strict(value.tolist())
        if isinstance(value, dict):
            return {name: strict(item) for name, item in value.items()}
        if isinstance(value, list):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    names = ("status", "converged", "params", "se", "mcse", "loglik", "loglik_mcse")
    fields = {name: getattr(result, name) for name in names}
    rows = result._record["observations"]
    if getattr(result, "labels", None) is None:
        return strict(fields) | {"rows_used": int(rows[0])}
    return strict(
        fields
        | {"labels": labels_to_json(result.labels), "messages": result.messages, "rows_used": rows}
    )
