"""What binding gives: one data set joined to its model, and stacks of those."""
