"""One meaning for the parameters of a whole batch, settled from all its data sets."""

from collections import Counter

from mcem_jax.model.binding.bound import Coding


class Agreed:
    """The `coding` that has the most levels and then the most parameters; among equals, that of
    the most data sets. `levels` has all of each factor's, which perhaps no one data set has."""

    def __init__(self, counts: Counter[Coding]) -> None:
        self.levels: dict[str, dict[str, None]] = {}
        for coding in counts:
            for factor, levels in coding.levels:
                self.levels.setdefault(factor, {}).update(dict.fromkeys(levels))

        def rank(coding: Coding) -> tuple[int, int, int]:
            return sum(len(own) for _, own in coding.levels), len(coding.parameters), counts[coding]

        has_times_of_day = any(coding.time_unit == "seconds" for coding in counts)
        self.best = max(counts, key=rank)
        self.coding = self.best._replace(time_unit="seconds" if has_times_of_day else "days")

    def objection(self, coding: Coding) -> str | None:
        """Why a data set with this coding cannot be in the batch, if it cannot."""
        own = dict(coding.levels)
        for factor, levels in self.levels.items():
            if lacking := [level for level in levels if level not in own.get(factor, ())]:
                return (
                    f"it lacks the level {lacking[0]!r} of {factor!r}, which other data have; "
                    "every data set needs the same levels of each factor"
                )
        names, agreed = ([name for name, _ in one.parameters] for one in (coding, self.coding))
        if coding.parameters != self.coding.parameters:
            return f"it gives the parameters {names}, where others give {agreed} or other shapes"
        for name, first, second in zip(names, coding.supports, self.coding.supports, strict=False):
            if first != second:
                return f"it gives the parameter {name!r} another support than other data do"
        return None if coding == self.coding else "its factors' levels are in another order"
