"""Compiled speed against the release, commit f55a328, and on the JAX of `make newest`.

Each is the best of its calls after the first, in a process of its own. Arguments, if any, name the
work; `formulas` stands for all the reference formulas.
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.measure import ROOT, python, release, show
from tests import zoo

_TIMED = """
import time, warnings, mcem_jax as mc
from benchmarks import peers
from tests import oracles, zoo
warnings.simplefilter("ignore")
{setup}
seconds = []
for _ in range({calls}):
    began = time.perf_counter()
    {call}
    seconds.append(time.perf_counter() - began)
print(min(seconds[1:]))
"""
WORK = {
    "2,000 fits": (
        "model, sets = mc.examples.logit_normal()[0], oracles.logit_normal_sets(2000)",
        "mc.fit_many(model, sets)",
        5,
    ),
    "200,000 crossed rows": (
        'model = mc.glmm("y ~ x + (1|a) + (1|b)", "binomial")\n'
        "data = peers.crossed_data(200_000, 40_000)",
        "mc.fit(model, data, precision=0.05)",
        3,
    ),
    "the paper's run": (
        'job, start = mc.examples.logit_normal(), {"beta": 2, "sigma2": 1}',
        "mc.fit(*job, method=mc.methods.fixed(10_000, 35), start=start)",
        8,
    ),
}
FORMULAS = {name: (f"job = zoo.by_formula({name!r})", "mc.fit(*job)", 4) for name in zoo.FORMULAS}
NEWEST = ROOT / ".venv" / "newest" / "bin" / "python"


def seconds(work: str, root: Path | None = None, executable: Path | None = None) -> float:
    setup, call, calls = (WORK | FORMULAS)[work]
    with tempfile.TemporaryDirectory() as cache:
        script = _TIMED.format(setup=setup, call=call, calls=calls)
        return float(python(["-c", script], root, cache, executable))


if __name__ == "__main__":
    rows = []
    with release() as old:
        for work in FORMULAS if sys.argv[1:] == ["formulas"] else sys.argv[1:] or WORK:
            before, now = seconds(work, old), seconds(work)
            both = NEWEST.exists() and work in WORK
            newest = seconds(work, None, NEWEST) if both else float("nan")
            rows.append([work, before, now, now / before, newest, newest / now])
    show(__doc__, ["", "release, s", "now, s", "ratio", "newest JAX, s", "ratio to now"], rows)
