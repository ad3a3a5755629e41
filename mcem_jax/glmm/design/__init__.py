"""From terms and data to matrices."""
