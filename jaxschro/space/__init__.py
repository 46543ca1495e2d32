"""Meshes, B-splines, Fourier grids, quadrature and transforms."""
