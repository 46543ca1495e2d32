"""The choice of a basis by trial."""
