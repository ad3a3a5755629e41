"""The default method's kernels for one grouping, with the levels of all replicates side by side.

The last axis of every array has *lanes*. Each has its own replicate's θ, and takes some of that
replicate's levels in turn. Those levels, their rows and their draws are loops, whose lengths are
data. So no program depends on a size, and each operation is elementwise over lanes that fit the
cache.
"""
