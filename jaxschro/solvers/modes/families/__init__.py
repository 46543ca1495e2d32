"""Rows that can share a basis of modes: their potentials as terms, and how they are grouped."""
