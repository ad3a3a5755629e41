"""The half of the engine that sees the model: the posterior mode, and sums over draws."""
