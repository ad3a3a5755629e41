"""Each pair of `fit_many`'s options, on the default workers, for each kind of E-step."""

import tempfile
import time

from benchmarks.measure import show
from tests.batch import option_pairs

PATIENCE = 900  # seconds, past which a job is taken to have stalled


def row(job: dict) -> list[object]:
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        fits = option_pairs.fitted(job, folder, PATIENCE)
    given = ", ".join(name for name, value in list(job.items())[2:-1] if value)
    outcome = "stalled" if fits is None else f"{fits.converged.sum()} of {len(fits)} converged"
    return [job["model"], job["data"], given, outcome, time.perf_counter() - began]


if __name__ == "__main__":
    rows = [row(job) for job in option_pairs.jobs(tuple(option_pairs.MODELS))]
    show(__doc__, ["model", "data", "options", "outcome", "seconds"], rows, left=4)
