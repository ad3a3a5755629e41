"""How long the engine takes."""
