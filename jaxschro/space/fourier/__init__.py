"""Sums of sines or of plane waves: their grids, and their values between the points."""
