"""What each command does. Each returns its exit code."""

import json
import os
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import mcem_jax as mc
from mcem_jax import checks
from mcem_jax.cli import reading, report, tables
from mcem_jax.compiling import cache
from mcem_jax.extras import require
from mcem_jax.glmm.analysis.mixed_fit import MixedFit
from mcem_jax.glmm.formula.formula import Formula
from mcem_jax.glmm.model import MixedModel
from mcem_jax.results.fit import Fit
from mcem_jax.results.fits import Fits
from mcem_jax.results.storage import labels_to_json
from mcem_jax.results.tables import Table
from mcem_jax.results.text import inert

if TYPE_CHECKING:
    from pandas import DataFrame


def demo(options: Namespace) -> int:
    from mcem_jax.cli import demonstration

    if options.no_cache:
        cache.disable()
    return demonstration.run(options.seed)


def check(options: Namespace) -> int:
    from mcem_jax.cli import selfcheck

    checks.whole("--replicates", options.replicates)
    return selfcheck.run(options.replicates)


def _model(options: Namespace) -> MixedModel:
    if options.no_cache:
        cache.disable()
    parts = {name: getattr(options, name) for name in ("weights", "zero_inflation", "dispersion")}
    return mc.glmm(options.formula, options.family, options.link, **parts)


def power(options: Namespace) -> int:
    from mcem_jax.cli import planning

    _check_outputs(options)
    return planning.run(_model(options), options)


def fit(options: Namespace) -> int:
    _check_outputs(options)
    model = _model(options)
    many = any(getattr(options, name) is not None for name in ("replicates", "by", "responses"))
    _check_analyses(options, not many, model.formula)
    if not many and options.workers is not None:
        raise ValueError("--workers needs --by, --replicates or --responses")
    data = reading.read(options, model.formula, labelled_response=model.family.name == "binomial")
    names = "seed method precision max_iterations max_draws max_seconds replicates by workers reml"
    given = {name: value for name in names.split() if (value := getattr(options, name)) is not None}
    if options.responses:
        given["responses"] = data.iloc[:, len(reading.needed(options, model.formula)) :]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        result = (mc.fit_many if many else mc.fit)(model, data, **given)
    for warning in caught:
        print(f"mcem-jax: warning: {inert(warning.message)}", file=sys.stderr)
    used = result._record["observations"]
    dropped = len(data) - int(used.max() if options.by is None else used.sum())
    if dropped and (options.json or many):
        print(f"mcem-jax: {dropped:,} rows dropped", file=sys.stderr)
    has_a_summary = not options.json and getattr(result, "labels", None) is None
    for note in () if has_a_summary else result.notes:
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
            fit._interval_reference("auto").note if options.confint == "wald" else "",
        )
    if options.tests:
        found["tests"] = fit.tests()
        hypotheses = fit._hypotheses
        terms = [
            term for term, own in hypotheses.terms if len(own) > 1 or term in hypotheses.type_three
        ]
        found |= {f"tests {term}": fit.tests(term) for term in terms if term not in fit.names}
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
    if getattr(options, "report", None) is not None:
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
    if isinstance(result, Fits) and options.tests:
        analyses = {f"tests {term}": result.tests(term) for term, _ in result._hypotheses.terms}
    if not analyses and (options.confint or options.tests or options.drop1 or options.means):
        print("mcem-jax: with no maximum there are no intervals, tests or means", file=sys.stderr)
    if options.json:
        print(json.dumps(_as_json(result, analyses), allow_nan=False), flush=True)
    for table in () if options.json else analyses.values():
        print(f"\n{table.as_text(len(table))}", flush=True)
    if options.table:
        tables.write(_with_tests(result, analyses), options.table)
    if options.report and isinstance(result, Fit):
        report.write(result, list(analyses.values()), options.report)
    if options.plot:
        mc.plots.paths(result[:20] if isinstance(result, mc.Fits) else result).savefig(options.plot)
    return 0 if np.all(result.converged) else 1


def _with_tests(result: Fit | Fits, analyses: dict[str, Table]) -> "DataFrame":
    """Return the estimates, with columns for any tests that have the same rows."""
    frame = result.to_frame()
    if isinstance(result, Fit):
        if "tests" in analyses:
            tests = analyses["tests"].to_frame().drop(columns="estimate")
            frame = frame.join(tests.rename(columns={"se": "test_se"}))
        return frame
    added = {
        f"{column}({name.removeprefix('tests ')})": table[column]
        for name, table in analyses.items()
        for column in ("statistic", "df", "p_value", "p_adjusted")
    }
    return frame.assign(**added)


def _as_json(result: Fit | Fits, analyses: dict[str, Table]) -> dict[str, Any]:
    """For replicates, each value is a list with an entry for each."""
    names = ("status", "converged", "params", "se", "mcse", "loglik", "loglik_mcse")
    fields = {name: getattr(result, name) for name in names}
    if result.reml:
        fields["reml"] = True
    fields |= {name: {"rows": labels_to_json(t.index)} | t.columns for name, t in analyses.items()}
    rows = result._record["observations"]
    if isinstance(result, Fit) or result.labels is None:
        return tables.strict(fields) | {"rows_used": int(rows[0])}
    return tables.strict(
        fields
        | {"labels": labels_to_json(result.labels), "messages": result.messages, "rows_used": rows}
    )
