"""The interfaces of the four parts of a method."""
