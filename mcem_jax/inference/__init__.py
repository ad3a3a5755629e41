"""What follows a run: checks, Monte Carlo errors, the log-likelihood and the effects."""
