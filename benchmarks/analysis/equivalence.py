"""Models written in two ways, against every function that follows a fit.

Each option meets each other, and all but nesting meet each kind of pair. Arguments, if any, are the
numbers of the cases to run.
"""

import random
import sys
import time
import warnings
from collections import Counter
from itertools import combinations

from benchmarks.measure import show
from tests.glmm.equivalence import answers, pairs, ways


def cases() -> list[tuple[str, str, frozenset[str]]]:
    """Each is the one that brings most together that have not yet met."""
    every = [
        (name, family, frozenset(options))
        for name, kind in pairs.KINDS.items()
        for family in kind.families
        for options in combinations(ways.OPTIONS, 2)
        if ways.takes(family, set(options)) and not set(options) & set(kind.without)
    ]
    random.Random(0).shuffle(every)

    def meetings(name: str, family: str, options: frozenset[str]) -> set[object]:
        return {options, family, *((name, option) for option in options - {"nested"})}

    def worth(case: tuple[str, str, frozenset[str]]) -> float:
        """Of two that bring as many, the one that needs no chains."""
        needs_chains = case[1] != "gaussian" and bool(case[2] & {"ar1", "nested"})
        return len(meetings(*case) & left) - needs_chains / 2

    left, chosen = set().union(*(meetings(*case) for case in every)), []
    while left:
        chosen.append(max(every, key=worth))
        left -= meetings(*chosen[-1])
    return chosen


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    every, tally = cases(), Counter[tuple[str, str]]()
    for number in map(int, sys.argv[1:] or range(len(every))):
        (name, family, options), began = every[number], time.perf_counter()
        pair = pairs.KINDS[name].make(ways.generated(family, set(options), number))
        outcomes = answers.compared(pair)
        print(f"{number}: {name}, {family}, {sorted(options)}, {time.perf_counter() - began:.0f} s")
        for what, outcome in outcomes.items():
            tally[name, outcome.partition(":")[0]] += 1
            if outcome != "agrees":
                print(f"    {what} {outcome}")
        sys.stdout.flush()
    kinds = "agrees", "refused", "no maximum", "differs"
    rows = [[name, *(tally[name, kind] for kind in kinds)] for name in pairs.KINDS]
    show(__doc__.splitlines()[0], ["pair", *kinds], rows)
