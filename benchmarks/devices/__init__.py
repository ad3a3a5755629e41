"""Batches on an accelerator: timed, compiled without one, and the host's share of them."""
