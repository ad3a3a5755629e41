"""The one loop that every method runs through, and the driver around it."""
