"""The ways to write a model."""
