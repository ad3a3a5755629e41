"""Gathering levels into clusters that share no row, so that each has a small matrix of its own.

The grouping with the most effects is taken a level at a time. The others' effects in a cluster are
taken together: one for each school if pupils are nested in schools, and all of them if crossed.
"""

import numpy as np

_MOST_TOGETHER = 3000  # effects; an iteration takes some twenty times their cube in operations
_MOST_COUPLED = 2**25  # those times the first grouping's; several such arrays are held at once
_FREE_PADDING = 2**14  # entries that take less time than another pass through Python

# For each grouping, (clusters, room): the levels in each cluster, and then -1.
Members = list[np.ndarray]


def largest_first(codes: list[np.ndarray], dims: list[int]) -> list[int]:
    """The groupings, by their numbers of effects."""
    return sorted(range(len(codes)), key=lambda at: -(int(codes[at].max()) + 1) * dims[at])


def components(codes: list[np.ndarray]) -> list[np.ndarray]:
    """Return each level's cluster, for each grouping. Levels that share a row are in one cluster.

    SciPy has such a search, but takes longer to import than a small fit takes to run.
    """
    counts = [int(own.max()) + 1 for own in codes]
    if len(codes) == 1:  # with nothing to take together, one cluster serves
        return [np.zeros(counts[0], int)]
    ends = np.cumsum(counts)
    others = np.concatenate([own + first for own, first in zip(codes[1:], ends, strict=False)])
    links = np.stack([np.tile(codes[0], len(codes) - 1), others])
    # A level's leader is the least that it is known to be linked with.
    leaders = np.arange(ends[-1])
    while (links := links[:, links[0] != links[1]]).size:
        np.minimum.at(leaders, links.max(0), links.min(0))
        while (leaders != leaders[leaders]).any():
            leaders = leaders[leaders]
        links = leaders[links]
    return np.split(np.unique(leaders, return_inverse=True)[1], ends[:-1])


def ranks(owners: np.ndarray) -> np.ndarray:
    """Return how many earlier entries have the same owner as each."""
    order, counts = np.argsort(owners, kind="stable"), np.bincount(owners)
    found = np.empty(len(owners), int)
    found[order] = np.arange(len(owners)) - (np.cumsum(counts) - counts).repeat(counts)
    return found


def _entries(counts: np.ndarray, dims: list[int]) -> np.ndarray:
    """In the arrays of clusters with these counts of levels, (groupings, ...)."""
    together = np.dot(dims[1:], counts[1:])
    return (counts[0] * dims[0] + together) * (together + dims[0])


def gathered(codes: list[np.ndarray], dims: list[int]) -> list[Members]:
    """Sets of clusters of like size. The groupings are `largest_first`."""
    owners = components(codes)
    counts = np.array([np.bincount(own) for own in owners])
    entries = _entries(counts, dims)
    classes = np.log2(entries).astype(int) // 2
    if _entries(counts.max(1), dims) * len(entries) <= 2 * entries.sum() + _FREE_PADDING:
        classes[:] = 0
    sets = []
    for clusters in (np.flatnonzero(classes == one) for one in np.unique(classes)):
        members = []
        for own, sizes in zip(owners, counts, strict=True):
            ranks = np.arange(sizes[clusters].max())
            firsts = (np.cumsum(sizes) - sizes)[clusters, None]
            levels = np.argsort(own, kind="stable").take(firsts + ranks, mode="clip")
            members.append(np.where(ranks < sizes[clusters, None], levels, -1))
        sets.append(members)
    return sets


def entries(codes: list[np.ndarray], dims: list[int]) -> float:
    """In one replicate's largest arrays, or infinity if they are past the limits."""
    order = largest_first(codes, dims)
    codes, dims = [codes[at] for at in order], [dims[at] for at in order]
    counts = np.array([[own.max() + 1] for own in codes])
    if _entries(counts, dims).sum() > _FREE_PADDING:
        counts = np.array([np.bincount(own) for own in components(codes)])
    total, together = _entries(counts, dims).sum(), np.dot(dims[1:], counts[1:]).max()
    is_past = together > _MOST_TOGETHER or (together and total > _MOST_COUPLED)
    return np.inf if is_past else float(total)
