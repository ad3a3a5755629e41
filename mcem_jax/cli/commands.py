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
from mcem_jax.cli import reading, report, tables
from mcem_jax.compiling import cache
from mcem_jax.extras import require
from mcem_jax.glmm.analysis.mixed_fit import MixedFit
from mcem_jax.glmm.formula.formula import Formula
from mcem_jax.results.fit import Fit
from mcem_jax.results.fits import Fits
from mcem_jax.results.storage import labels_to_json
from mcem_jax.results.tables import Table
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
    parts = {name: getattr(options, name) for name in ("weights", "zero_inflation", "dispersion")}
    model = mc.glmm(options.formula, options.family, options.link, **parts)
    _check_analyses(options, options.by is None and options.replicates is None, model.formula)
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
    used = result._record["observations"]
    dropped = len(data) - int(used[0] if options.by is None else used.sum())
    if dropped and (options.json or many):
        print(f"mcem-jax: {dropped:,} rows dropped", file=sys.stderr)
    for note in result.notes if options.json else ():
        print(f"mcem-jax: note: {inert(note)}", file=sys.stderr)
    return _report(result, options)


def show(options: Namespace) -> int:
    _check_outputs(options)
    result = mc.load(options.file)
    _check_analyses(
        options,
        isinstance(result, mc.Fit),
        getattr(getattr(result, "_design", None), "formula", None),
    )
    return _report(result, options)


def _check_analyses(options: Namespace, single: bool, formula: Formula | None) -> None:
    for flag in ("confint", "drop1", "means", "report"):
        if getattr(options, flag) and not (single and (formula or flag in ("confint", "report"))):
            raise ValueError(f"--{flag} is for a single fit{' of a formula' * single}")
    for name in options.means or ():
        assert formula is not None
        checks.one_of("predictor in --means:", name, formula.needs("population"))


def _analyses(fit: Fit, options: Namespace) -> dict[str, Table]:
    found = {}
    if options.confint:
        ends = np.vstack(
            [pair.reshape(-1, 2) for pair in fit.confint(method=options.confint).values()]
        )
        found["confint"] = Table(
            f"95% {options.confint} intervals",
            fit.names,
            {"lower": ends[:, 0], "upper": ends[:, 1]},
        )
    if not isinstance(fit, MixedFit):
        return found
    if options.drop1:
        found["drop1"] = fit.drop1()
    for name in options.means or ():
        found |= {f"means {name}": fit.means(name), f"contrasts {name}": fit.contrasts(name)}
    return found


def _check_outputs(options: Namespace) -> None:
    """Refuse, before any fitting, a path that could not be written or would destroy the input."""
    taken = [Path(options.file).resolve()]
    for flag in ("save", "plot", "table", "report"):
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
    if options.report is not None:
        if Path(options.report).suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"--report {options.report}: the name must end in .html")
        require("matplotlib", "plot")
    if options.plot is not None:
        if Path(options.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"--plot {options.plot}: the name must end in .png, .pdf or .svg")
        require("matplotlib", "plot")


def _report(result: Fit | Fits, options: Namespace) -> int:
    if not options.json:
        by_label = getattr(result, "labels", None) is not None
        print(tables.text(result.to_frame()) if by_label else result.summary(), flush=True)
    if getattr(options, "save", None):
        result.save(options.save)
    analyses = _analyses(result, options) if isinstance(result, Fit) and result.converged else {}
    if not analyses and (options.confint or options.drop1 or options.means):
        print("mcem-jax: with no maximum there are no intervals, tests or means", file=sys.stderr)
    if options.json:
        print(json.dumps(_as_json(result, analyses), allow_nan=False), flush=True)
    for table in () if options.json else analyses.values():
        print(f"\n{table!r}", flush=True)
    if options.table:
        tables.write(result.to_frame(), options.table)
    if options.report and isinstance(result, Fit):
        report.write(result, list(analyses.values()), options.report)
    if options.plot:
        mc.plots.paths(result[:20] if isinstance(result, mc.Fits) else result).savefig(options.plot)
    return 0 if np.all(result.converged) else 1


def _as_json(result: Fit | Fits, analyses: dict[str, Table]) -> dict[str, Any]:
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
    fields |= {name: {"rows": labels_to_json(t.index)} | t.columns for name, t in analyses.items()}
    rows = result._record["observations"]
    if isinstance(result, Fit) or result.labels is None:
        return strict(fields) | {"rows_used": int(rows[0])}
    return strict(
        fields
        | {"labels": labels_to_json(result.labels), "messages": result.messages, "rows_used": rows}
    )
