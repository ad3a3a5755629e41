"""200,000 binary rows in two crossed groupings of 40,000 levels, true SDs (1.5, 1)."""

from benchmarks import peers
from benchmarks.measure import apart, show

if __name__ == "__main__":
    task = peers.Task([peers.crossed_data(200_000, 40_000)], ["one", "x"], ["a", "b"], calls=1)
    ours = apart(peers.mcem_jax, task, 0.05)
    assert ours is not None
    rows = [
        [name, run.seconds[0], run.seconds[0] / ours.seconds[0], run.mebibytes]
        + [f"{sd:.3f}" for sd in run.result[0, 2:]]
        for name, run in (
            ("mcem-jax, compiling included", ours),
            ("GPBoost", apart(peers.gpboost, task)),
        )
        if run is not None
    ]
    show(__doc__, ["", "seconds", "ratio", "MiB", "sd(a)", "sd(b)"], rows)
