"""Intervals and tests from the estimates and their covariance."""
