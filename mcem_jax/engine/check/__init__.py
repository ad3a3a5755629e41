"""Comparing a fit with the user's functions as written."""
