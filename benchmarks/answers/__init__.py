"""How right its answers are."""
