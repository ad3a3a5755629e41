"""Figures that take runs of their own, after a fit."""
