"""Eigenpairs of the static Hamiltonian, with bounds and with a count of the levels."""
