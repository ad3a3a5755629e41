"""Rough estimates from the data, at which a formula's fit begins."""
