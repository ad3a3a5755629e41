"""Running each contender in a process of its own, so that its time and memory are its own."""

import compileall
import importlib
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcem_jax.results.text import table

ROOT = Path(__file__).parent.parent
RELEASE = os.environ.get("AGAINST", "42b245b")  # the commit that some scripts compare with


class Measured(NamedTuple):
    seconds: list[float]  # of each call; the first includes any compiling
    mebibytes: float
    result: Any


class Missing(Exception):
    """A peer that is not installed. The message is the command that installs it."""


def peer(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise Missing(f"pip install {module.split('.')[0]}") from None


def run_r(script: str, *packages: str) -> str:
    """What an R script prints, with these packages loaded."""
    loading = "".join(f"suppressMessages(library({name}));" for name in packages)
    check = ["Rscript", "-e", loading]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        raise Missing("apt-get install " + " ".join(f"r-cran-{p.lower()}" for p in packages))
    return subprocess.check_output(["Rscript", "-"], input=loading + script, text=True)


@contextmanager
def release() -> Iterator[Path]:
    """A folder with the released commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        compileall.compile_dir(folder, quiet=2)
        yield Path(folder)


def python(
    arguments: list[str], root: Path | None, cache: str, executable: Path | None = None
) -> str:
    """What a new process prints, with the package in `root` and the programs in `cache`."""
    environment = os.environ | {"MCEM_JAX_CACHE": cache, "XDG_CACHE_HOME": cache}
    command = [executable or sys.executable, *arguments]
    return subprocess.check_output(command, cwd=root or ROOT, env=environment, text=True)


def timed(call: Callable[[], Any], calls: int = 2) -> Measured:
    seconds = []
    for _ in range(calls):
        began = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - began)
    # Unlike `getrusage`, this leaves out what the parent process held before it started this one.
    (peak,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return Measured(seconds, int(peak) / 1024, result)


def medians(pairs: Sequence[tuple[float, float]] | np.ndarray) -> list[float]:
    """Of the first of each pair, of the second, and of the second over the first."""
    first, second = np.transpose(pairs)
    return np.median([first, second, second / first], 1).tolist()


def _quietly(function: Callable[..., Measured], *arguments: Any) -> Measured:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as empty:
        os.environ["MCEM_JAX_CACHE"] = empty
        return function(*arguments)


def apart(function: Callable[..., Measured], *arguments: Any) -> Measured | None:
    """The function's result from a new process, or None if it needs a missing peer."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(_quietly, function, *arguments).result()
        except Missing as missing:
            print(f"skipped a peer; install it with: {missing}")
            return None


def show(title: str, headings: Sequence[str], rows: Sequence[Sequence[Any]], left: int = 1) -> None:
    cells = [
        [
            f"{c:.3g}"
            if isinstance(c, float) and c < 1000
            else f"{c:,.0f}"
            if isinstance(c, float)
            else c
            for c in row
        ]
        for row in rows
    ]
    (processor, *_) = re.findall(r"model name\s*: (.*)|$", Path("/proc/cpuinfo").read_text())
    machine = f"{processor}; {len(os.sched_getaffinity(0))} of {os.cpu_count()} cores"
    print(f"\n{title}\n[{machine}]\n{table(headings, cells, left)}", flush=True)


def compare(cases: dict[str, dict[str, Callable[[], Measured]]]) -> None:
    """A table of contenders for each case that the command's arguments name, or for all."""
    for case in sys.argv[1:] or cases:
        runs = {name: run for name, function in cases[case].items() if (run := apart(function))}
        rows = [[n, r.result, r.seconds[0], min(r.seconds), r.mebibytes] for n, r in runs.items()]
        show(case, ["", "result", "first, s", "compiled, s", "MiB"], rows, left=2)
