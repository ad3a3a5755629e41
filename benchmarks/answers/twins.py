"""Generated models, each written in several ways, against exact likelihoods; see tests/twins.

Arguments, if any, are the structures to run.
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax

from benchmarks.measure import show
from mcem_jax.compiling import hardware
from tests.twins import classes, grouped, judging, series

EACH = {  # models of one structure; fewer where a fit takes longer
    grouped.Continuous: 41,
    classes.LatentClass: 14,
    classes.HiddenMarkov: 8,
    series.Series: 4,
}


def of_structure(structure: int) -> list[tuple[int, judging.Verdict]]:
    count = EACH[judging.KINDS[structure]]
    found = []
    for seed in range(structure, count * judging.STRUCTURES, judging.STRUCTURES):
        twin = judging.case(seed)
        if isinstance(twin, grouped.Continuous) and not twin.may_be_refused:
            with jax.enable_x64(True):
                assert twin.gap_from_numpyro() < 1e-8, seed
        for verdict in judging.judge(seed, max_seconds=30):
            found.append((seed, verdict))
            if verdict.fault:
                print(f"{seed}, {verdict.way}: {verdict.outcome}, but {verdict.fault}", flush=True)
    outcomes = Counter(verdict.outcome for _, verdict in found)
    seconds = sum(verdict.seconds for _, verdict in found)
    print(f"structure {structure}: {dict(outcomes)} in {seconds:.0f} s", file=sys.stderr)
    return found


if __name__ == "__main__":
    structures = list(map(int, sys.argv[1:])) or range(judging.STRUCTURES)
    with ProcessPoolExecutor(hardware.cores(), get_context("spawn")) as pool:
        found = [pair for pairs in pool.map(of_structure, structures) for pair in pairs]
    counts = Counter(verdict.outcome for _, verdict in found)
    faults = Counter(verdict.outcome for _, verdict in found if verdict.fault)
    rows = [[outcome, count, faults[outcome]] for outcome, count in counts.most_common()]
    models = len({seed for seed, _ in found})
    show(f"{models:,} models in {len(found):,} fits", ["outcome", "fits", "wrong"], rows)
