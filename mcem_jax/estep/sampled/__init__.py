"""The E-step that a `Sampler` makes, for any model and any method."""
