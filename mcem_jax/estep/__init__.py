"""E-steps: each gives the driver the score and the information of a stack of problems."""
