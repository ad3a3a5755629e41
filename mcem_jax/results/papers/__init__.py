"""Fits in a table for a paper."""
