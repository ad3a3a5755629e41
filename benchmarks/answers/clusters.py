"""Generated nested and crossed designs with SDs from 0 to 3, against an independent oracle.

Arguments, if any, are the first seed and the one after the last.
"""

import sys
import time
from collections import defaultdict

import numpy as np

from benchmarks.measure import show
from tests.estep.crossed import Case, errors

# Of an estimate in SEs, of the log-likelihood, and of what leaving an edge would gain.
LIMITS = 0.03, 0.06, 0.001
_DRAWS, _MORE_DRAWS = 2**11, 2**15  # of the oracle, at first and for a fit that seems to be off

if __name__ == "__main__":
    found = defaultdict(list)
    for seed in range(*map(int, sys.argv[1:] or (0, 150))):
        case, began = Case.of(seed), time.perf_counter()
        fit = case.fit()
        seconds, gaps = time.perf_counter() - began, (np.nan,) * len(LIMITS)
        if fit.converged and np.greater(gaps := errors(case, fit, _DRAWS), LIMITS).any():
            gaps = errors(case, fit, _MORE_DRAWS)
        if not np.less(gaps, LIMITS).all():
            print(seed, case.formula, case.family, fit.status, np.round(gaps, 3), flush=True)
        found[fit.status, fit._record["sampler"][0]].append([*gaps, seconds])
    rows = [[*kind, len(own), *np.max(own, 0).tolist()] for kind, own in found.items()]
    headings = ["", "by", "fits", "worst estimate, SEs", "log-likelihood", "edge", "longest, s"]
    show(__doc__.splitlines()[0], headings, rows, left=2)
