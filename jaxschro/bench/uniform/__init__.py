"""Benchmarks of uniform runs, and the SciPy program that they are measured against."""
