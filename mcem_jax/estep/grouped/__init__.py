"""The E-step of a user's density with one grouping, by automatic differentiation.

Given θ, the levels are independent, whichever replicate they belong to. So the last axis of every
array has *lanes*, each with one level and its own replicate's θ. On a CPU a call loops over blocks
of lanes, their rows and their draws, so that each operation fits the cache and no program depends
on a size. On an accelerator all of those are axes of whole arrays.
"""
