"""The queue of runs that a replicate goes through, and the result that stands."""
