"""From matrices to a problem."""
