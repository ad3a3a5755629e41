"""Polynomials, splines and scalings, which keep their training constants in a `state`."""

from typing import Any

import numpy as np

LARGEST = 100  # a degree, a df, or a number of knots
_BOUNDS = ("Boundary.knots", "lower_bound", "upper_bound", "extrapolation")
OPTIONS = {
    "scale": ("center", "scale", "ddof"),
    "center": (),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS, "intercept"),
    "ns": ("df", "knots", "intercept", "Boundary.knots"),
    "cr": ("df", "knots", "lower_bound", "upper_bound", "constraints", "extrapolation"),
    "cc": ("df", "knots", "lower_bound", "upper_bound", "constraints", "extrapolation"),
}
SEVERAL = ("poly", "bs", "ns", "cr", "cc")  # each makes several columns

Arguments = dict[str, Any]  # of a function in a formula, as the user wrote them
Basis = dict[int, np.ndarray]  # by the number in their names


def _tidy(function: str, given: Arguments) -> Arguments:
    """Checked options, under formulaic's names."""
    options = dict(given)
    for name in options.keys() & {"df", "degree"}:
        least = 0 if (function, name) == ("bs", "degree") else 1
        if isinstance(options[name], list) or options[name] not in range(least, LARGEST + 1):
            raise ValueError(
                f"the {name} of {function}() must be a whole number from {least} to the limit "
                f"of {LARGEST}"
            )
        options[name] = int(options[name])
    for name in options.keys() & {"knots", "Boundary.knots"}:
        knots = options[name] if isinstance(options[name], list) else [options[name]]
        if any(isinstance(knot, str) for knot in knots) or len(knots) > LARGEST:
            raise ValueError(f"{name} must be numbers, up to the limit of {LARGEST}")
        options[name] = sorted(map(float, knots))
    if "df" in options and "knots" in options:
        raise ValueError(f"{function}() takes df or knots, not both")
    if "Boundary.knots" in options:
        ends = options.pop("Boundary.knots")
        if len(ends) != 2 or ends[0] == ends[1]:
            raise ValueError("Boundary.knots must be two different numbers")
        options["lower_bound"], options["upper_bound"] = ends
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    for name, value in options.items():
        if name not in ("knots", "extrapolation", "constraints") and isinstance(value, str | list):
            raise ValueError(f"the {name} of {function}() must be one number, TRUE or FALSE")
    return options


def width(function: str, given: Arguments) -> int:
    """The most columns that these options can make."""
    options = _tidy(function, given)
    if function not in SEVERAL or function == "poly":
        return options.get("degree", 1)
    beyond_knots = {"bs": options.get("degree", 3), "cr": 2}.get(function, 1)
    beyond_knots += bool(options.get("include_intercept"))
    return max(options.get("df", 0), len(options.get("knots", ())) + beyond_knots)


def columns(
    function: str,
    x: np.ndarray,
    given: Arguments,
    state: Arguments,
    centred: bool,
    merge_ties: bool,
) -> Basis:
    """The basis at `x`. An empty `state` is filled from `x`.

    `centred` allows a natural spline to take any constant, since the model has that anyway.
    """
    from formulaic.transforms import TRANSFORMS

    options = _tidy(function, given)
    if function in ("bs", "ns"):
        if "spline" not in state:
            state["spline"] = _with_knots(function, x, options)
        options = state["spline"]
    if function == "ns":
        knots = options["knots"]
        tied = len(set(knots)) < len(knots) and not merge_ties
        if tied or not (centred and knots) or options.get("include_intercept"):
            return _natural(x, options)
        options = {name: options[name] for name in ("knots", "lower_bound", "upper_bound")}
        function, options = "cr", options | {"constraints": "center"}
    if function == "poly" and not state:
        state["checked"] = True
        if not options.get("raw") and len(np.unique(x)) <= options.get("degree", 1):
            raise ValueError("the degree must be less than the number of distinct values")
    if "knots" in options:
        options = options | {"knots": list(options["knots"])}  # formulaic writes into the list
    found = TRANSFORMS[function](x, **options, _state=state.setdefault("formulaic", {}))
    if isinstance(found, dict):
        return {number: np.asarray(column, float) for number, column in found.items()}
    matrix = np.asarray(found, float).reshape(len(x), -1)
    return dict(enumerate(matrix.T, 0 if options.get("raw") else 1))


def _with_knots(function: str, x: np.ndarray, given: Arguments) -> Arguments:
    """A spline's options with R's knots in place of `df`."""
    options = {"lower_bound": x.min(), "upper_bound": x.max(), "extrapolation": "extend"} | given
    low, high = options["lower_bound"], options["upper_bound"]
    inside = x[(x >= low) & (x <= high)]
    if not (low < high and len(inside)):
        raise ValueError("a spline needs values that vary between its boundary knots")
    if "df" in options:
        df = options.pop("df")
        count = df - width(function, options)
        if count < 0:
            raise ValueError(f"df must be at least {df - count}")
        options["knots"] = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1]).tolist()
    if any(not low <= knot <= high for knot in options.get("knots", ())):
        raise ValueError(f"the knots must lie within the boundary, from {low:g} to {high:g}")
    # Tied values can put a knot on the boundary, where it bends nothing.
    return options | {"knots": [knot for knot in options.get("knots", ()) if low < knot < high]}


def _natural(x: np.ndarray, options: Arguments) -> Basis:
    """R's basis: the cubic B-splines combined to be straight at both ends, and 0 at the lower."""
    from scipy.interpolate import BSpline

    low, high = options["lower_bound"], options["upper_bound"]
    knots = [*[low] * 4, *options["knots"], *[high] * 4]
    first = 0 if options.get("include_intercept") else 1
    splines = BSpline(knots, np.eye(len(knots) - 4)[:, first:], 3)
    straight = np.linalg.qr(splines([low, high], 2).T, "complete").Q[:, 2:]
    nearest = np.clip(x, low, high)
    extended = splines(nearest) + (x - nearest)[:, None] * splines(nearest, 1)
    return dict(enumerate((extended @ straight).T, 1))
