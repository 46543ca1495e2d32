"""One step, the estimators, the bound and a block of steps, in pure JAX.

Names follow Katsaounis and Kyza: `Z = -Δₕ V`, `P` is the L² projection, and the slope is their
`∂̄W`. `docs/method.md` has the formulas.
"""
