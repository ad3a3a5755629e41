"""Figures. Each function returns a Matplotlib figure, and none shows it or changes any setting."""

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby, islice
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mcem_jax import checks
from mcem_jax.arrays import Columns
from mcem_jax.results.fit import Fit
from mcem_jax.results.fits import Fits
from mcem_jax.results.panels import as_text, new_figure
from mcem_jax.results.profile import profile
from mcem_jax.results.testing_plots import p_values, volcano

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

__all__ = [
    "check",
    "contours",
    "cost",
    "draws",
    "effects",
    "p_values",
    "paths",
    "profile",
    "study",
    "volcano",
]

Runs = Fit | Fits | Sequence[Fit]
_Style = dict[str, Any]  # Matplotlib's keywords
_MOST_LABELS = _MOST_PANELS = 60


def _by_iteration(panel: "Axes", title: str) -> None:
    panel.set(title=as_text(title), xlabel="iteration")
    panel.locator_params(axis="x", integer=True)


def _listed(runs: Runs) -> list[Fit]:
    return [runs] if isinstance(runs, Fit) else list(runs)


def _column(fit: Fit, name: str) -> np.ndarray:
    checks.one_of("parameter", name, fit.names)
    return fit._record["trace_params"][:, fit.names.index(name)]


def paths(
    runs: Runs,
    *,
    exact: Fit | None = None,
    maximum: Mapping[str, ArrayLike] | None = None,
    loglik: Callable[[Columns], float] | None = None,
    names: Sequence[str] | None = None,
) -> "Figure":
    """Each parameter by iteration, with a line for each run.

    Args:
        exact: a fit by exact EM, drawn solid beneath the runs.
        maximum: values to mark with a horizontal line.
        loglik: a function of one set of parameters; it adds a panel of the log-likelihood.
        names: the parameters to draw, from `fit.names`. By default all, and if they are many,
            each array's elements share a panel.

    Example:
        >>> figure = mc.plots.paths(mc.fit(*mc.examples.logit_normal()))
        >>> figure.savefig("paths.png")
    """
    fits = _listed(runs)
    chosen, first = {name: [name] for name in names or fits[0].names}, fits[0]
    if names is None and len(chosen) > _MOST_PANELS:
        stems = groupby(first.names, lambda name: re.sub(r"\[.*?\]", "", name))
        chosen = {stem: list(run) for stem, run in islice(stems, _MOST_PANELS)}
    figure, panels = new_figure(len(chosen) + (loglik is not None))
    lines: list[tuple[Fit, _Style]]
    lines = [(fit, {"linestyle": "--" if len(fits) > 1 or exact else "-"}) for fit in fits]
    if exact is not None:
        lines.insert(0, (exact, {"color": "black", "label": "exact EM"}))
    for fit, style in lines:
        for panel, members in zip(panels, chosen.values(), strict=False):
            columns = np.column_stack([_column(fit, name) for name in members])
            panel.plot(columns, linewidth=1.3 if len(members) == 1 else 0.5, **style)
        if loglik is not None:
            heights = [loglik(fit._header.split(row)) for row in fit._record["trace_params"]]
            panels[-1].plot(heights, linewidth=1.3, **style)
    marks = dict(zip(first.names, first._header.flat(maximum or {}, "maximum"), strict=True))
    for panel, name in zip(panels, [*chosen, "log-likelihood"], strict=False):
        _by_iteration(panel, name)
        panel.ticklabel_format(axis="y", useOffset=False)
        if np.isfinite(marks.get(name, np.nan)):
            panel.axhline(marks[name], color="black", linewidth=0.8, label="maximum")
    if panels[0].get_legend_handles_labels()[0]:
        panels[0].legend(frameon=False)
    return figure


def contours(
    runs: Runs,
    x: str,
    y: str,
    loglik: Callable[[Columns], float],
    *,
    points: int = 30,
    labels: Sequence[str] | None = None,
) -> "Figure":
    """Paths over the contours of `loglik` in two parameters, the others at their estimates.

    `labels` names each run in a legend.
    """
    fits = _listed(runs)
    if labels is not None and len(labels) != len(fits):
        raise ValueError(f"there are {len(labels)} labels for {len(fits)} runs")
    header, estimate = fits[0]._header, fits[0]._record["params"][0]
    grids, places = [], []
    for name in (x, y):
        visited = np.concatenate([_column(fit, name) for fit in fits])
        places.append(place := fits[0].names.index(name))
        margin = np.fmax(0.15 * np.ptp(visited), 0.5 * fits[0]._se[place]) or 1.0
        low, high = header.bounds[:, place]
        first = max(visited.min() - margin, (low + visited.min()) / 2)
        grids.append(
            np.linspace(first, min(visited.max() + margin, (high + visited.max()) / 2), points)
        )
    heights = np.empty((points, points))
    for row, column in np.ndindex(heights.shape):
        point = estimate.copy()
        point[places] = grids[0][column], grids[1][row]
        heights[row, column] = loglik(header.split(point))
    figure, (panel,) = new_figure(1, (5.5, 4.2))
    drops = np.array([50, 20, 10, 5, 2, 1, 0.5, 0.2, 0.05])
    lines = panel.contour(
        *grids, heights - np.nanmax(heights), -drops, colors="0.6", linewidths=0.8, linestyles="-"
    )
    panel.clabel(lines, fontsize=8, fmt="%g")
    for fit in fits:
        panel.plot(_column(fit, x), _column(fit, y), marker="o", markersize=3, linewidth=1.2)
    if labels is not None:
        panel.legend(panel.lines, list(map(as_text, labels)))
    panel.set(xlabel=as_text(x), ylabel=as_text(y), title="log-likelihood below its maximum")
    return figure


def draws(runs: Runs) -> "Figure":
    """The draws in each iteration, and the Monte Carlo error after it.

    The default method knows its error at every iteration. For the others it is scaled from the
    final one as 1/√m.
    """
    figure, (sizes, errors) = new_figure(2, (4.2, 3.0))
    for fit in _listed(runs):
        trace, steps = fit.trace, np.arange(1, fit.iterations + 1)
        if fit.diagnostics.sampler == "NormalPosterior":
            figure.suptitle("a fit of a normal response makes no draws", fontsize=10)
            continue
        if not trace.draws.any():
            raise ValueError("exact EM makes no draws, nor does a run that stops while it steers")
        final = np.fmax.reduce(fit._record["mcse"][0] / fit._se)
        drawn = np.where(trace.draws > 0, trace.draws, np.nan)  # a step that steers makes none
        mcse = np.where(np.isnan(trace.mcse), final * np.sqrt(drawn[-1:] / drawn), trace.mcse)
        sizes.plot(steps, drawn, marker=".", drawstyle="steps-mid")
        errors.plot(steps, np.where(mcse > 0, mcse, np.nan), marker=".")
    for panel, title in ((sizes, "draws"), (errors, "greatest MCSE, in standard errors")):
        panel.set_yscale("log")
        _by_iteration(panel, title)
    return figure


def effects(fit: Fit, name: str | None = None) -> "Figure":
    """Each level's posterior mean ± 1.96 SD, for one grouping or latent, or for all."""
    if name is not None:
        checks.one_of("effect", name, fit.effects)
    columns = []
    for title, effect in fit.effects.items():
        if name in (None, title):
            rows = len(np.atleast_1d(effect.mean))
            means, sds = effect.mean.reshape(rows, -1), effect.sd.reshape(rows, -1)
            parts = effect.columns or range(means.shape[1])
            for part, mean, sd in zip(parts, means.T, sds.T, strict=True):
                heading = title if len(parts) == 1 else f"{part} | {title}"
                columns.append((heading, effect.labels, mean, sd))
    if not columns:
        raise ValueError("this fit has no effects")
    listed = [len(mean) for *_, mean, _ in columns if len(mean) <= _MOST_LABELS]
    figure, panels = new_figure(len(columns), (3.8, max(3.0, 1 + 0.13 * max(listed, default=0))))
    for panel, column in zip(panels, columns, strict=True):
        _caterpillar(panel, *column)
    return figure


def _caterpillar(
    panel: "Axes", heading: str, labels: np.ndarray | None, mean: np.ndarray, sd: np.ndarray
) -> None:
    # Labelled levels are ranked; unlabelled latents keep their order, which may be time.
    places = np.arange(len(mean))
    order = places if labels is None else np.argsort(mean)
    ends, few = (mean + [[-1.96], [1.96]] * sd)[:, order], len(mean) <= _MOST_LABELS
    if few:
        panel.hlines(places, *ends, color="C0", alpha=0.5, linewidth=1)
    else:
        panel.fill_betweenx(
            places, ends[0], ends[1], step="mid", color="C0", alpha=0.3, linewidth=0
        )
    panel.plot(mean[order], places, "o", markersize=3 if few else 1)
    panel.set(title=as_text(heading), xlabel="posterior mean ± 1.96 SD")
    if few and labels is not None:
        panel.set_yticks(places, [as_text(label)[:24] for label in labels[order]], fontsize=8)
    else:
        panel.set_ylabel("index" if labels is None else "rank")


class Checked(Protocol):
    """What `check` draws of the result of `fit.check()`."""

    residuals: np.ndarray
    predictor: np.ndarray


def check(found: Checked) -> "Figure":
    """The quantile residuals of `fit.check()` against the uniform, and by the linear predictor."""
    figure, (left, right) = new_figure(2, (4.0, 3.4))
    count = len(found.residuals)
    style: _Style = {"markersize": 3, "alpha": 0.5, "rasterized": True}
    even, order = (np.arange(count) + 0.5) / count, np.argsort(found.predictor, kind="stable")
    left.plot(even, np.sort(found.residuals), ".", **style)
    left.plot([0, 1], [0, 1], color="black", linewidth=0.8)
    left.set(xlabel="uniform quantile", ylabel="quantile residual")
    right.plot(even, found.residuals[order], ".", **style)
    bins = np.array_split(np.arange(count), np.clip(count // 40, 1, 12))
    quartiles = [np.quantile(found.residuals[order][rows], [0.25, 0.5, 0.75]) for rows in bins]
    right.plot(
        [even[rows].mean() for rows in bins], quartiles, color="C1", marker="o", markersize=3
    )
    right.hlines([0.25, 0.5, 0.75], 0, 1, color="black", linewidth=0.8)
    right.set(xlabel="rank of the linear predictor", ylabel="residual, and its quartiles")
    return figure


def study(fits: Fits, truth: Mapping[str, ArrayLike], *, level: float = 0.95) -> "Figure":
    """Each estimate's sampling distribution about the truth, with the coverage of its interval;
    for at most the first 60 that `truth` names."""
    found = fits.study(truth, level)[:_MOST_PANELS]
    figure, panels = new_figure(len(found))
    for panel, (name, row) in zip(panels, found.iterrows(), strict=True):
        estimates = fits._record["params"][fits.usable, fits.names.index(name)]
        estimates = estimates[np.isfinite(estimates)]
        panel.hist(estimates, 40, range=tuple(np.quantile(estimates, [0.002, 0.998])), alpha=0.7)
        panel.axvline(row["truth"], color="black", label="truth")
        panel.axvline(row["mean"], color="C1", linestyle="--", label="mean")
        coverage = f"coverage {row['coverage']:.1%} ± {row['coverage_se']:.1%}"
        panel.set(title=as_text(name), xlabel=coverage, yticks=[])
    panels[0].legend(frameon=False)
    figure.suptitle(", ".join(f"{n:,} {status}" for status, n in fits.counts.items()), fontsize=10)
    return figure


def cost(comparison: "DataFrame") -> "Figure":
    """Error against draws and against time, from the frame that `study.compare` returns."""
    figure, panels = new_figure(2, (4.6, 3.4))
    for panel, measure in zip(panels, ("draws", "seconds"), strict=True):
        for index, (name, row) in enumerate(comparison.iterrows()):
            panel.plot(row[measure], row["rmse"], "os^vD<>pP*"[index % 10], label=as_text(name))
        panel.set(xscale="log", yscale="log", xlabel=measure, ylabel="RMSE, in standard errors")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure
