"""What follows a fit: tests, means and checks."""
