"""What the four kinds of part share: their interfaces, the sample, and sums over it."""
