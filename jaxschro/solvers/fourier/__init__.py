"""Splitting on a Fourier grid, with the bound. `docs/fourier.md` explains the method."""
