"""The default method's kernels for one grouping, with the levels of all replicates side by side.

Each level has a *lane* on the last axis of every array, and its own replicate's θ. A level's rows
and its draws are loops, whose lengths are data. So no program depends on the number of replicates,
levels, rows or draws, and each operation is elementwise over a block of lanes that fits the cache.
"""
