"""Design matrices, by formulaic, that remember their training constants."""

import ast
import math
import warnings
from typing import Any

import numpy as np

from mcem_jax.glmm import expressions
from mcem_jax.glmm.formula import Formula, Terms
from mcem_jax.glmm.frame import Factor, Frame

MOST_COLUMNS = 500
MOST_CELLS = 2**28


class Matrix:
    """The columns of some terms: `values` on the training data, and `on` for new data."""

    def __init__(self, formula: Formula, terms: Terms, frame: Frame) -> None:
        self.formula, self.terms, self._spec = formula, terms, None
        declared = expressions.declared_factors(terms.nodes)
        self.aliases = list(dict.fromkeys(a for n in terms.nodes for a in expressions.names_in(n)))
        self.levels: dict[str, np.ndarray] = {}
        self._text: set[str] = set()
        for alias in self.aliases:
            name = formula.columns[alias]
            if isinstance(frame.columns[name], Factor):
                self._text.add(alias)
            if alias not in declared:
                frame.check_intended_factor(name)
            if alias in declared or alias in self._text:
                self.levels[alias] = frame.factor(name).levels
                if len(self.levels[alias]) < 2:
                    raise ValueError(f"the factor {name!r} has only one level; remove it")
        self._check_size(len(terms.nodes) + 1, frame)
        self.values = self.on(frame)

    @staticmethod
    def _check_size(count: int, frame: Frame) -> None:
        if count > MOST_COLUMNS or count * len(frame) > MOST_CELLS:
            raise ValueError(
                f"the design would have about {count:,} columns and {len(frame):,} rows, past the "
                f"limit of {MOST_COLUMNS} columns and {MOST_CELLS:,} cells; a factor with many "
                "levels belongs in a random term such as (1|g)"
            )

    def on(self, frame: Frame) -> np.ndarray:
        """(rows, columns)."""
        values = {alias: self._column(alias, frame) for alias in self.aliases}
        if self.terms.plain is not None and not self._text:
            self.names = [self.formula.columns.get(a, "Intercept") for a in self.terms.plain]
            pieces = [values.get(alias, np.ones(len(frame))) for alias in self.terms.plain]
            matrix = np.array(pieces, float).reshape(-1, len(frame)).T
        else:
            matrix = self._by_formulaic(values, frame)
        if not np.isfinite(matrix).all():
            for name, column in zip(self.names, matrix.T, strict=True):
                frame.require(
                    np.isfinite(column), f"the term {name!r}", column, "it must be finite"
                )
        return matrix

    def _column(self, alias: str, frame: Frame) -> Any:
        name = self.formula.columns[alias]
        column = frame.columns[name]
        if alias in self.levels:
            factor, place = frame.factor(name), {v: i for i, v in enumerate(self.levels[alias])}
            codes = np.array([place.get(level, -1) for level in factor.levels])[factor.codes]
            remedy = "the fit saw no such level of this factor"
            frame.require(codes >= 0, f"column {name!r}", factor.values, remedy)
            return codes if alias in self._text else self.levels[alias][codes]
        if isinstance(column, Factor):
            frame.check_intended_factor(name)
            raise ValueError(f"column {name!r} holds text, but the fit took it as numbers")
        frame.require(np.isfinite(column), f"column {name!r}", column, "it must be finite")
        return column.astype(float)

    def _by_formulaic(self, values: dict[str, Any], frame: Frame) -> np.ndarray:
        import formulaic
        import pandas as pd
        from formulaic.transforms import TRANSFORMS

        for alias in self._text:
            values[alias] = pd.Categorical.from_codes(values[alias], self.levels[alias])
        context = expressions.ELEMENTWISE | {
            "factor": TRANSFORMS["C"],
            "ns": _natural_spline(),
            "c": lambda *items: list(items),
        }
        table = pd.DataFrame(values, range(len(frame)))
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # what they warn of is refused, with its row
                if self._spec is not None:
                    return np.asarray(self._spec.get_model_matrix(table, context=context), float)
                parsed = formulaic.Formula(self.terms.text)
                self._check_size(sum(self._width(term, frame) for term in parsed), frame)
                matrix = parsed.get_model_matrix(table, context, output="numpy", na_action="ignore")
        except (formulaic.errors.FormulaicError, TypeError) as error:
            reason = self.formula.restore(str(error).splitlines()[0])
            raise ValueError(f"cannot build the design: {reason}") from None
        self._spec = matrix.model_spec
        self.names = [self.formula.restore(name) for name in matrix.model_spec.column_names]
        return np.asarray(matrix, float)

    def _width(self, term: Any, frame: Frame) -> int:
        """About how many columns a term makes, known before it makes them."""
        widths = []
        for factor in term.factors:
            node = ast.parse(factor.expr, mode="eval").body
            function = node.func.id if isinstance(node, ast.Call) else None  # type: ignore[attr-defined]
            names = expressions.names_in(node)
            if function in expressions.BASES:
                widths.append(expressions.basis_size(node))  # type: ignore[arg-type]
            elif function in expressions.FACTORS and not isinstance(node.args[0], ast.Name):  # type: ignore[attr-defined]
                values = {a: frame.factor(self.formula.columns[a]).values for a in names}
                widths.append(len(set(np.atleast_1d(expressions.evaluate(node.args[0], values)))))  # type: ignore[attr-defined]
            elif function in (None, *expressions.FACTORS) and names and names[0] in self.levels:
                widths.append(len(self.levels[names[0]]))
        return math.prod(widths)


def _natural_spline() -> Any:
    """R's `ns`: a natural cubic spline whose `df` columns leave room for an intercept."""
    from formulaic.transforms import TRANSFORMS, stateful_transform

    @stateful_transform
    def ns(x: Any, df: int | None = None, knots: Any = None, _state: Any = None) -> Any:
        if df is not None and "inner" not in _state:
            _state["inner"] = np.quantile(x, np.linspace(0, 1, df + 1)[1:-1]).tolist()
        inner = _state.get("inner", knots)
        return TRANSFORMS["cr"](
            x, knots=inner, constraints="center", _state=_state.setdefault("cr", {})
        )

    return ns
