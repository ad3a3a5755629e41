"""Each module is one script that prints one table: `python -m benchmarks.NAME`."""
