"""One step, the estimators, the bound and a block of steps, for NumPy and JAX alike.

Names follow Katsaounis and Kyza: `Z = -Δₕ V`, `P` is the L² projection, and the slope is their
`∂̄W`. `docs/method.md` has the formulas.
"""
