"""Turning functions into programs: when to compile, how hard, and where to keep the result."""
