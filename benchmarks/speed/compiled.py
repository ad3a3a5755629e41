"""First and compiled calls against an earlier commit, and on the JAX of `make newest`.

Each is the best of a few processes, which take turns. `AGAINST` names the commit. Arguments, if
any, name the work; `formulas` stands for all the reference formulas.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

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
print(seconds[0], min(seconds[1:]))
"""
ROUNDS = 3
WORK = {
    "a density": ("job = mc.examples.logit_normal()", "mc.fit(*job)", 8),
    "a formula": ("job = zoo.by_formula('cbpp')", "mc.fit(*job)", 8),
    "2,000 formula fits": (
        'model = mc.glmm("y ~ x + (1|subject)", "binomial")\n'
        "sets = oracles.logit_normal_sets(2000)",
        "mc.fit_many(model, sets)",
        4,
    ),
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


def seconds(work: str, root: Path | None, executable: Path | None) -> list[float]:
    setup, call, calls = (WORK | FORMULAS)[work]
    with tempfile.TemporaryDirectory() as cache:
        script = _TIMED.format(setup=setup, call=call, calls=calls)
        return [float(word) for word in python(["-c", script], root, cache, executable).split()]


if __name__ == "__main__":
    rows = []
    with release() as old:
        contenders = [(old, None), (None, None)] + ([(None, NEWEST)] if NEWEST.exists() else [])
        for work in FORMULAS if sys.argv[1:] == ["formulas"] else sys.argv[1:] or WORK:
            rounds = [[seconds(work, *one) for one in contenders] for _ in range(ROUNDS)]
            for call, best in zip(("first", "compiled"), np.min(rounds, 0).T, strict=True):
                newest = best[2] if NEWEST.exists() else np.nan
                rows.append([work, call, best[0], best[1], best[1] / best[0], newest])
    show(__doc__, ["", "call", "earlier, s", "now, s", "ratio", "newest JAX, s"], rows, left=2)
