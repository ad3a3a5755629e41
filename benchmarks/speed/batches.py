"""Batches beside the last release, and beside themselves on more cores and more replicates.

Each contender is a new process with an empty cache. They take turns, so that a machine whose speed
drifts treats them alike. Arguments, if any, name the tables.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.measure import RELEASE, ROOT, medians, release, show

JOBS = Path(__file__).with_name("batch_jobs.py").read_text()
ONE, OTHER, *_ = map(str, sorted(os.sched_getaffinity(0)) * 2)
# Each with the turns that follow the first call, which compiles.
AGAINST = {
    "simulated 8192": 7,
    "formula binomial": 5,
    "formula poisson": 5,
    "aggregated 1500": 3,
    "genes 200": 3,
    "paper 32": 1,
    "single": 100,
    "three_sizes": 0,
}
SHARED = "simulated 16384", "listed 16384", "formula binomial 6000"
LONGER = "simulated 131072", "listed 131072", "formula binomial 48000"
_TURNS, _FIRST_CALLS, _LARGE_JOBS = 7, 3, 5


class Contender:
    """A process that runs `batch_jobs`."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self.process = process
        process.stdout.readline()  # until then its imports would slow another contender

    def begin(self, job: str) -> None:
        print(job, file=self.process.stdin, flush=True)

    def end(self) -> float:
        """The job's seconds."""
        seconds, self.converged = map(float, self.process.stdout.readline().split())
        return seconds

    def run(self, job: str) -> float:
        self.begin(job)
        return self.end()


@contextmanager
def contender(cores: str = ONE, root: Path = ROOT) -> Iterator[Contender]:
    with tempfile.TemporaryDirectory() as empty:
        command, pipe = [sys.executable, "-c", JOBS, cores], subprocess.PIPE
        settings = {"cwd": root, "env": os.environ | {"MCEM_JAX_CACHE": empty}, "text": True}
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, **settings) as process:
            yield Contender(process)


def against() -> None:
    rows = []
    with release() as folder:
        for job, turns in AGAINST.items():
            firsts = []
            for is_last in np.arange(_FIRST_CALLS) == _FIRST_CALLS - 1:
                with contender() as now, contender(root=folder) as then:
                    firsts.append((now.run(job), then.run(job)))
                    compiled = [(now.run(job), then.run(job)) for _ in range(turns * is_last)]
            rows.append([job, "first", *medians(firsts)])
            if compiled:
                rows.append([job, "compiled", *medians(compiled)])
    show("One core", ["", "call", "s", f"{RELEASE}, s", "its time ÷ ours"], rows, left=2)


def _few_and_many() -> tuple[float, float, float]:
    """The seconds of each, and the share of the many that end in an estimate. They run once, so
    their time includes compiling whatever hard replicates need. The few run before and after."""
    with contender() as one:
        _, *before = [one.run("simulated 10000") for _ in range(6)]
        many, converged = one.run("simulated 100000"), one.converged
        after = [one.run("simulated 10000") for _ in before]
    return np.median(before + after), many, converged


def sizes() -> None:
    with contender() as one, contender() as other:
        first, unequal = one.run("formula binomial"), other.run("unequal")
    trials = np.array([_few_and_many() for _ in range(_LARGE_JOBS)])
    rows = [
        ["a first call, and one for 80 sizes", first, unequal, unequal / first, ""],
        ["10,000 and 100,000", *medians(trials[:, :2]), f"{trials[:, 2].min():.3%}"],
    ]
    show("One core", ["", "s", "s", "ratio", "end in an estimate"], rows)


def _in_halves(job: str, first: Contender, second: Contender) -> float:
    """Return the seconds in which two processes, which share nothing, each do half of a job."""
    *name, count = job.split()
    for one in first, second:
        one.begin(" ".join([*name, str(int(count) // 2)]))
    return max(first.end(), second.end())


def cores() -> None:
    rows = []
    with contender(f"{ONE},{OTHER}") as both, contender(ONE) as one, contender(OTHER) as other:
        for job in *SHARED, *LONGER:
            turns = range(_TURNS + 1)
            _, *runs = [(both.run(job), one.run(job), _in_halves(job, one, other)) for _ in turns]
            on_two, on_one, in_halves = np.transpose(runs)
            ceiling = float(np.median(on_one / in_halves))
            rows.append([job, *medians(np.column_stack([on_two, on_one])), ceiling])
    headings = ["", "two cores, s", "one core, s", "ratio", "that of two processes"]
    show("In one call, compiled", headings, rows)


if __name__ == "__main__":
    for table in sys.argv[1:] or ("against", "sizes", "cores"):
        globals()[table]()
