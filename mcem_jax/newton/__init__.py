"""The default method's controller: it turns the kernels' sums into steps and verdicts."""
