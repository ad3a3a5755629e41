"""From a request to a result: starts, attempts, the one loop, and the check."""
