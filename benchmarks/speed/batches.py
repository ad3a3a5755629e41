"""Batches beside the last release, and beside themselves on more cores and more replicates.

Each figure is from a new process with an empty cache. Arguments, if any, name the tables.
"""

import json
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.measure import RELEASE, python, release, show

JOBS = Path(__file__).with_name("batch_jobs.py").read_text()
ONE, OTHER, *_ = map(str, sorted(os.sched_getaffinity(0)) * 2)
# Each with the calls of it in one process, of which the first compiles.
AGAINST = {
    "simulated 8192": 5,
    "formula binomial": 5,
    "formula poisson": 5,
    "single": 30,
    "three_sizes": 1,
}
SHARED = "simulated 16384", "listed 16384", "formula binomial 6000"
_CALLS = 6


def run(jobs: list[str], cores: str = ONE, root: Path | None = None, cache: str = "") -> np.ndarray:
    """(jobs, 2): see `batch_jobs`."""
    with tempfile.TemporaryDirectory() as empty:
        return np.array(json.loads(python(["-c", JOBS, cores, *jobs], root, cache or empty)))


def against() -> None:
    rows = []
    with release() as folder:
        for job, calls in AGAINST.items():
            now, then = (run([job] * calls, root=root)[:, 0] for root in (None, folder))
            rows.append([job, "first", now[0], then[0], then[0] / now[0]])
            if calls > 1:
                rows.append([job, "compiled", now.min(), then.min(), then.min() / now.min()])
    show("One core", ["", "call", "s", f"{RELEASE}, s", "its time ÷ ours"], rows, left=2)


def sizes() -> None:
    first, unequal = (run([job])[0, 0] for job in ("formula binomial", "unequal"))
    *few, many = run(["simulated 10000"] * 4 + ["simulated 100000"])
    least = min(seconds for seconds, _ in few)
    rows = [
        ["a first call, and one for 80 sizes", first, unequal, unequal / first, ""],
        ["10,000 and 100,000, compiled", least, many[0], many[0] / least, f"{many[1]:.3%}"],
    ]
    show("One core", ["", "s", "s", "ratio", "end in an estimate"], rows)


def cores() -> None:
    """Two processes that run at once share the machine's caches, as two threads do."""
    rows = []
    for job in SHARED:
        with tempfile.TemporaryDirectory() as cache, ThreadPoolExecutor(2) as pool:
            both = np.median(run([job] * (_CALLS + 1), f"{ONE},{OTHER}", cache=cache)[1:, 0])
            pinned = [pool.submit(run, [job] * _CALLS, core, None, cache) for core in (ONE, OTHER)]
            together = 1 / sum(1 / np.median(one.result()[1:, 0]) for one in pinned)
        rows.append([job, both, together, f"{together / both:.0%}"])
    show("Two cores, compiled", ["", "one call, s", "two pinned processes, s", "speed"], rows)


if __name__ == "__main__":
    for table in sys.argv[1:] or ("against", "sizes", "cores"):
        globals()[table]()
