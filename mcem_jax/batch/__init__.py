"""Many fits: their data, devices, clusters and checkpoints."""
