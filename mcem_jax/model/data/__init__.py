"""Reading columns, and laying out their rows."""
