"""Each module of a folder here is a script that prints a table: `make bench BENCHMARKS=NAME`."""
