"""Rearranging latents into the blocks of a geometry: by "levels", all "dense", or "diagonal"."""

import jax.numpy as jnp
import numpy as np

from mcem_jax.model.problems.problem import Latents, Problem


def pack(view: str, u: Latents) -> Latents:
    """Latents in the problem's layout, rearranged into the view's blocks."""
    if view == "levels":
        return u
    flat = jnp.concatenate([term.reshape(-1, term.shape[-1]) for term in u])
    return (flat[:, None] if view != "diagonal" else flat[None],)


def unpack(view: str, problem: Problem, blocks: Latents) -> Latents:
    """The inverse of `pack`."""
    if view == "levels":
        return blocks
    shapes = [(term.space.size, term.levels) for term in problem.terms]
    flat = blocks[0].reshape(problem.dimension, -1)
    pieces = jnp.split(flat, np.cumsum([dim * levels for dim, levels in shapes])[:-1])
    return tuple(piece.reshape(*shape, -1) for piece, shape in zip(pieces, shapes, strict=True))


def continuous(view: str, problem: Problem) -> tuple[np.ndarray, ...]:
    """Which latents are continuous, for each term of the view, broadcastable to (dim, levels)."""
    return spread(view, problem, [term.space.continuous for term in problem.terms])


def spread(view: str, problem: Problem, masks: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    if view == "levels":
        return tuple(mask[:, None] for mask in masks)
    flat = np.concatenate([m.repeat(t.levels) for m, t in zip(masks, problem.terms, strict=True)])
    return (flat[:, None] if view != "diagonal" else flat[None],)
