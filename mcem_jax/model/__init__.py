"""Supports, densities, models, and a model bound to its data."""
