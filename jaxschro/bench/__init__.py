"""Benchmarks, as ratios to SciPy programs that run in the same process."""
