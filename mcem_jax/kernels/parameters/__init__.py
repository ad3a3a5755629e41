"""What sees only θ: the parameters as users read them, fixed values and a prior."""
