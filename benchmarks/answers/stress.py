"""Generated mixed models with one grouping, each against adaptive quadrature; see tests/stress.py.

Arguments, if any, are the first seed and the one after the last.
"""

import sys
from collections import Counter

from benchmarks.measure import show
from tests import stress


def describe(seed: int) -> str:
    case = stress.Case(seed)
    shape = f"{len(case.starts)} groups, {len(case.y)} rows, {case.n} trials"
    return f"{seed}: {case.family} {case.link}, {shape}, truth {case.truth.round(2).tolist()}"


if __name__ == "__main__":
    results = {}
    # Seeds that are 108 apart have one family and shape, and so share their programs.
    for seed in sorted(range(*map(int, sys.argv[1:] or [2052])), key=lambda seed: seed % 108):
        results[seed] = status, seconds, fault = stress.judge(seed, max_seconds=30)
        if len(results) % 100 == 0:
            print(f"{len(results)} done", file=sys.stderr)
        if fault:
            print(f"{describe(seed)}: {status} in {seconds:.1f} s, {fault}", flush=True)
    counts = Counter(status for status, _, _ in results.values())
    faults = Counter(status for status, _, fault in results.values() if fault)
    rows = [[status, count, faults[status]] for status, count in counts.most_common()]
    show(__doc__.splitlines()[0], ["status", "fits", "faults"], rows)
    slowest = sorted(results, key=lambda seed: -results[seed][1])[:8]
    rows = [[describe(seed), *results[seed][:2]] for seed in slowest]
    show("The slowest, with any compiling", ["", "status", "seconds"], rows, left=2)
