"""Splitting on a Fourier grid, with the bound. `docs/basis.md` explains the method."""
