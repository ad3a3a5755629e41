"""What follows the fit of a formula."""
