"""Finding which latents interact, from the density alone, and an order that keeps those close.

The latents are given colours, and the Hessian is multiplied by each colour's indicator, once plain
and once weighted by position. Where a row meets one latent of a colour, the ratio of the two
products is that latent's position. Going by values, and not by the traced operations as asdex does,
also finds the zeros of a matrix of neighbours that comes as data.
"""

import jax
import numpy as np

from mcem_jax.arrays import Array
from mcem_jax.model.problems.problem import Band, Problem

_COLOURS, _ROUNDS = 64, 4  # a row with ten entries then hides a given one once in 3,000 times
_CENTRES = (0.0, 5.0, -5.0)  # of the latents when they are probed; a link may be flat near 0
_ZERO = 1e-10  # of a row's greatest product
_WHOLE = 1e-4  # a ratio this near a whole number is one latent's position
LARGEST_BORDER = 32  # latents that touch very many others
WIDEST = 160  # a band's work grows with the square of its width


@jax.jit(compiler_options={"xla_backend_optimization_level": 0})
def _products(problem: Problem, theta: Array, u: Array, vectors: Array) -> Array:
    slope = jax.grad(lambda u: problem.log_density(theta, (u[:, None, None],)).sum())
    return jax.vmap(lambda vector: jax.jvp(slope, (u,), (vector,))[1], 1, 1)(vectors)


def _pattern(problem: Problem, centre: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The pairs that interact, (2, pairs), and the latents that touch too many others to list.
    None where the density is not finite. θ is arbitrary, since a 0 in it would hide a pair."""
    size, random = problem.dimension, np.random.default_rng(0)
    theta, u = random.uniform(0.1, 0.4, problem.space.size), random.uniform(-0.3, 0.3, size)
    u += centre * random.uniform(0.5, 1.5, size) if centre else 0
    places, border = np.arange(size), np.zeros(size, bool)
    pairs = []
    for attempt in range(_ROUNDS):
        colours = random.integers(_COLOURS, size=size) if attempt else places % _COLOURS
        probes = np.eye(_COLOURS)[colours] * (random.uniform(1, 2, size) * ~border)[:, None]
        products = _products(problem, theta, u, np.hstack([probes, probes * places[:, None]]))
        plain, weighted = np.split(np.asarray(products), 2, axis=1)
        if not np.isfinite(products).all():
            return None
        met = np.abs(plain) > _ZERO * np.abs(plain).max(1, keepdims=True)
        ratios = weighted / np.where(met, plain, 1)
        partners = np.clip(np.round(ratios), 0, size - 1).astype(int)
        alone = (
            met & (np.abs(ratios - partners) < _WHOLE) & (colours[partners] == np.arange(_COLOURS))
        )
        border |= (met & ~alone).sum(1) > _COLOURS // 2
        pairs.append(np.stack([np.nonzero(alone)[0], partners[alone]]))
        if border.sum() > LARGEST_BORDER or not (met & ~alone)[~border].any():
            break
    return np.hstack(pairs), border


def examine(problem: Problem) -> dict[str, bool | Band | None]:
    """The problem's fields `separable` and `band`."""
    found = [_pattern(problem, centre) for centre in _CENTRES]
    if found[0] is None:
        return {}
    pairs, borders = zip(*filter(None, found), strict=True)
    pairs, border = np.hstack(pairs), np.any(borders, 0)
    if border.sum() > LARGEST_BORDER:
        return {}
    pairs = pairs[:, ~border[pairs].any(0)]
    if (pairs[0] == pairs[1]).all() and not border.any():
        return {"separable": True}
    return {"band": band_of(pairs, border)}


def band_of(pairs: np.ndarray, border: np.ndarray) -> Band | None:
    """The narrower of the given order and the reverse Cuthill-McKee one, if that is narrow."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=[len(border)] * 2)
    bands = []
    for order in (np.arange(len(border)), reverse_cuthill_mckee(graph.tocsr())):
        order = np.concatenate([order[~border[order]], np.flatnonzero(border)])
        width = np.abs(np.subtract(*np.argsort(order)[pairs])).max(initial=1)
        bands.append(Band(max(int(width), 1), int(border.sum()), order.astype(np.int32)))
    band = min(bands, key=lambda band: band.width)
    return band if band.width <= min(WIDEST, len(border) // 4) else None
