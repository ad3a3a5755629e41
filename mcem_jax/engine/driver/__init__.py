"""The one driver, which takes a stack of replicates through the iterations of a method."""
