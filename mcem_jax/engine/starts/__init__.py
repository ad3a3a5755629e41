"""Where a run begins: the user's start, fixed values, and other starts to try."""
