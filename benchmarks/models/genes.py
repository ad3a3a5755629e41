"""A negative binomial model for each gene, beside NEBULA's port in edgepython. Pin it to one core.

Half of the donors are treated, and a tenth of the genes respond. Any arguments name the tables.
"""

import sys
import warnings
from functools import partial

import numpy as np
from scipy import sparse

import mcem_jax as mc
from benchmarks.measure import Measured, apart, peer, show, timed

MODEL = mc.glmm("y ~ arm + x + offset(log(size)) + (1|donor)", "negative_binomial")
_BLOCK = 500  # genes that are dense at once
_STUDIES = 10
_TURNS = 2  # processes of each contender, which alternate; the least time counts


def cells(
    count: int, donors: int, genes: int, study: int = 0
) -> tuple[dict, sparse.csr_array, np.ndarray]:
    """The design, the counts, and which genes respond."""
    random, donor = np.random.default_rng([donors, count, study]), np.arange(count) % donors
    design = {"donor": donor, "arm": donor % 2, "x": random.normal(size=count)}
    design["size"] = np.exp(random.normal(0, 0.4, count))
    responds, blocks = np.arange(genes) % 10 == 0, []
    for own in np.split(responds, range(_BLOCK, genes, _BLOCK)):
        effects = random.normal(size=(donors, len(own))) * random.uniform(0.15, 0.5, len(own))
        effects += np.outer(np.arange(donors) % 2, own * random.choice([-0.9, 0.9], len(own)))
        means = design["size"][:, None] * np.exp(random.normal(-1.5, 1, len(own)) + effects)[donor]
        theta = random.uniform(0.5, 4, len(own))
        counts = random.negative_binomial(theta, theta / (theta + means))
        blocks.append(sparse.csc_array(counts.astype(np.float32)))
    return design, sparse.hstack(blocks, "csr"), responds


def ours(shape: tuple[int, ...], df: str, calls: int) -> Measured:
    design, counts, _ = cells(*shape)

    def run() -> np.ndarray:
        fits = mc.fit_many(MODEL, design, responses=counts, progress=False)
        return fits.tests("arm", df=df)["p_adjusted"]

    return timed(run, calls)


def nebula(shape: tuple[int, ...], calls: int) -> Measured:
    package, (design, counts, _) = peer("edgepython"), cells(*shape)
    columns = np.column_stack([np.ones(shape[0]), design["x"], design["arm"]])
    given = {"sample": design["donor"], "offset": design["size"], "cpc": 0, "mincp": 0}

    def run() -> np.ndarray:
        fit = package.glm_sc_fit(counts.T.toarray(), design=columns, verbose=False, **given)
        adjusted = np.full(shape[2], np.nan)  # NEBULA drops a gene that is never seen
        adjusted[fit["gene_mask"]] = package.glm_sc_test(fit)["table"]["FDR"]
        return adjusted

    return timed(run, calls)


def speed() -> None:
    shape = 10_000, 36, 300
    contenders = {
        "NEBULA": (nebula, shape, 4),
        "the default tests": (ours, shape, "auto", 4),
        "z tests": (ours, shape, "normal", 4),
    }
    turns = [[apart(*contender) for contender in contenders.values()] for _ in range(_TURNS)]
    runs = dict(zip(contenders, zip(*turns, strict=True), strict=True))
    times = {name: np.array([run.seconds for run in own]) for name, own in runs.items() if own[0]}
    theirs = times["NEBULA"].min() if "NEBULA" in times else np.nan
    rows = [[name, own[:, 0].min(), own.min(), theirs / own.min()] for name, own in times.items()]
    show("300 genes in 10,000 cells", ["", "first, s", "compiled, s", "NEBULA's time ÷ this"], rows)


def many(genes: int) -> Measured:
    design, counts, _ = cells(2_000, 20, genes)
    mc.fit_many(MODEL, design, responses=counts[:, :2000], progress=False)
    size = sum(array.nbytes for array in (counts.data, counts.indices)) / 2**20
    found = timed(lambda: mc.fit_many(MODEL, design, responses=counts, progress=False).counts, 1)
    return found._replace(mebibytes=found.mebibytes - size)


def scaling() -> None:
    runs = {genes: apart(many, genes) for genes in (2_000, 20_000)}
    rows = [
        [n, r.seconds[0], r.seconds[0] / runs[2_000].seconds[0], r.mebibytes, str(r.result)]
        for n, r in runs.items()
    ]
    show("2,000 sparse cells", ["genes", "s", "ratio", "MiB beyond the input", "statuses"], rows)


def discoveries() -> None:
    warnings.simplefilter("ignore")
    rows = []
    for donors in 8, 20, 40:
        shapes = [(40 * donors, donors, 2000, study) for study in range(_STUDIES)]
        responds = cells(*shapes[0])[2]
        contenders = {"the default tests": partial(ours, df="auto"), "NEBULA": nebula}
        for name, contender in contenders.items():
            adjusted = np.array([contender(shape, calls=1).result for shape in shapes])
            found = adjusted < 0.05
            shares = (found & ~responds).sum() / max(found.sum(), 1), found[:, responds].mean()
            figures = int(found.sum()), *(f"{share:.1%}" for share in shares)
            rows.append([donors, name, *figures, int(np.isnan(adjusted).sum())])
    headings = ["donors", "by", "found", "false", "power", "not tested"]
    title = f"{_STUDIES} studies of 2,000 genes, at a false discovery rate of 5%"
    show(title, headings, rows, left=2)


if __name__ == "__main__":
    for table in sys.argv[1:] or ("speed", "scaling", "discoveries"):
        globals()[table]()
