"""Running the default method on models with one grouping, for one replicate or for thousands."""
