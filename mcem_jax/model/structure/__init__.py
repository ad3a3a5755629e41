"""What the traces of a user's functions show of a problem."""
