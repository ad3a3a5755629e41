"""`responses=` against single fits, and `power` against a loop of fits, on generated designs.

Arguments, if any, are `responses` or `power`, and then the first seed and the one after the last.
"""

import sys

import numpy as np

from benchmarks.measure import show
from tests.study import generated

_ALIKE = 0.03  # three times the default precision
_UNUSUAL = 3.5  # standard errors, which one of 200 designs passes in one run out of ten


def responses(seeds: range) -> None:
    gaps = np.array([generated.responses_against_single_fits(seed) for seed in seeds])
    differing = [seed for seed, gap in zip(seeds, gaps, strict=True) if gap > _ALIKE]
    row = [len(seeds), float(np.median(gaps)), float(gaps.max()), str(differing)]
    headings = ["designs", "median gap", "greatest", "seeds that differ"]
    show("Two tests of each of six responses, against single fits", headings, [row])


def power(seeds: range) -> None:
    powers, _, gaps = np.transpose([generated.power_against_a_loop(seed) for seed in seeds])
    differing = [seed for seed, gap in zip(seeds, gaps, strict=True) if not abs(gap) < _UNUSUAL]
    row = [len(seeds), *map(float, (powers.mean(), gaps.mean(), gaps.std(), abs(gaps).max()))]
    headings = ["designs", "mean power", "mean gap, SEs", "its SD", "greatest", "seeds that differ"]
    show("Power from a pilot, against 100 fits in a loop", headings, [[*row, str(differing)]])


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[2:] or [200]))
    for name in sys.argv[1:2] or ("responses", "power"):
        globals()[name](seeds)
