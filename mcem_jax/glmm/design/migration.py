"""The matrices of a formula fit in format version 1, rebuilt from the names of its parameters.

That format's formulas differ from R's in which columns some terms make. A name such as
`f[T.b]:x` says what its column is, so those fits need none of the old rules.
"""

import ast

from mcem_jax.glmm.design.evaluation import Evaluator
from mcem_jax.glmm.design.matrices import Matrix, Product, Variable, check_size
from mcem_jax.glmm.formula import expressions
from mcem_jax.glmm.formula.formula import Formula


class FirstDialect:
    def __init__(self, formula: Formula, evaluator: Evaluator, parameters: list[str]) -> None:
        self.parameters, self.frame = parameters, evaluator.training
        self.parts: dict[str, tuple[Variable, int]] = {}
        for name, node in formula.variables.items():
            variable = Variable(name, node, evaluator)
            if not any(name in parameter for parameter in parameters):
                continue
            for full in (False, True):
                self.parts |= {part: (variable, key) for part, key in variable.keys(full).items()}
            if isinstance(node, ast.Call) and variable.levels:
                self._add_listed_levels(variable, expressions.options(node).get("levels"))

    def _add_listed_levels(self, variable: Variable, listed: object) -> None:
        """Levels were named as `levels=` spells them, and the first listed had no contrast."""
        for level in listed if isinstance(listed, list) else []:
            for key, own in enumerate(variable.levels or []):
                if own == level:
                    names = [f"{variable.name}[{mark}{level}]" for mark in ("", "T.")]
                    self.parts |= dict.fromkeys(names, (variable, key))

    def _product(self, name: str) -> Product | None:
        if name in ("Intercept", "1"):
            return []
        # A label may hold a colon, so each place where the first part could end is tried.
        found: dict[int, Product] = {0: []}
        for end in [*(at for at, letter in enumerate(name) if letter == ":"), len(name)]:
            for start in list(found):
                if name[start:end] in self.parts:
                    found.setdefault(end + 1, [*found[start], self.parts[name[start:end]]])
        return found.get(len(name) + 1)

    def _matrix(self, names: list[str]) -> Matrix:
        products = [(name, self._product(name)) for name in names]
        known = [(name, product) for name, product in products if product is not None]
        check_size(len(known), self.frame)
        return Matrix(known, self.frame)

    def fixed(self, ordinal: bool) -> Matrix:
        return self._matrix(["Intercept", *self.parameters] if ordinal else self.parameters)

    def random(self, grouping: str) -> tuple[list[Matrix], list[list[str]]]:
        """A grouping's matrices, and its effects in sets that are correlated."""
        end, blocks = f"|{grouping})", list[list[str]]()
        effects = [p[3 : -len(end)] for p in self.parameters if p[:3] == "sd(" and p.endswith(end)]
        for effect in effects:
            if blocks and f"cor({blocks[-1][0]},{effect}{end}" in self.parameters:
                blocks[-1].append(effect)
            else:
                blocks.append([effect])
        return [self._matrix(effects)], blocks
