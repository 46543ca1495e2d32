"""Benchmarks of sweeps to a tolerance."""
