"""The whole process of `mcem-jax fit`, against importing JAX and pandas; medians of three."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import show
from tests import oracles, zoo


def process(*arguments: str, cache: str = "") -> tuple[float, float]:
    began, environment = time.perf_counter(), os.environ | {"MCEM_JAX_CACHE": cache}
    child = subprocess.Popen(
        [sys.executable, *arguments], env=environment, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return time.perf_counter() - began, usage.ru_maxrss / 1024


def one_round(frame: pd.DataFrame, formula: str, family: str) -> list[tuple[float, float]]:
    """The imports alone, the command with an empty cache, and the command again."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(file := str(Path(folder) / "data.csv"), index=False)
        command = ("-m", "mcem_jax", "fit", file, formula, "--family", family)
        return [process(*a, cache=folder) for a in (("-c", "import jax, pandas"), command, command)]


if __name__ == "__main__":
    sets = oracles.logit_normal_sets(2)
    binary = pd.concat(
        [pd.DataFrame(sets[0]), pd.DataFrame(sets[1] | {"subject": sets[1]["subject"] + 10})]
    )
    cases = {
        "300 binary rows": (binary, "y ~ x + (1|subject)", "binomial"),
        **{
            n: (zoo.table(zoo.FORMULAS[n][0]), *zoo.FORMULAS[n][1:])
            for n in ("cbpp", "sleepstudy", "penicillin")
        },
    }
    rows = []
    for name, (frame, formula, family) in cases.items():
        rounds = [one_round(frame, formula, family) for _ in range(3)]
        (imports, _), (cold, memory), (warm, _) = np.median(rounds, axis=0)
        rows.append([name, imports, cold, cold / imports, warm, warm / imports, memory])
    show(__doc__, ["", "imports, s", "empty cache, s", "ratio", "later, s", "ratio", "MiB"], rows)
