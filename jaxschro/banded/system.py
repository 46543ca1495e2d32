"""A factored banded matrix, whatever the solver, with exact derivatives of its solves."""

from functools import partial
from typing import Protocol

from jaxschro.backend.structs import static, struct
from jaxschro.banded import lapack
from jaxschro.banded.layout import ChunkedLayout, PlainLayout
from jaxschro.shapes import Array, Band


class Factorisation(Protocol):
    def solve(self, rhs: Array) -> Array: ...


@struct
class System:
    matrix: Array | None  # only derivatives need it
    factors: Factorisation
    layout: PlainLayout | ChunkedLayout = static()

    def without_derivatives(self) -> "System":
        return System(None, self.factors, self.layout)

    def solve(self, rhs: Array) -> Array:
        if self.matrix is None:
            return self.factors.solve(rhs)
        from jax import lax

        # Derivatives are further solves with the same factors, so no loop is differentiated.
        product = partial(self.layout.multiply, self.matrix)
        return lax.custom_linear_solve(
            product, rhs, lambda _, b: self.factors.solve(b), symmetric=True
        )


def compiled_solver(platform: str) -> str:
    return "sequential" if platform == "cpu" else "parallel"


def factor(band: Band, solver: str, *, for_stepping: bool = False) -> System:
    """`for_stepping` promises many solves, each of one complex vector in the system's layout."""
    if solver == "host":
        return System(None, lapack.factor(band), lapack.BlasLayout())
    from jax import lax

    from jaxschro.banded import chunked, cyclic, sequential

    fixed = lax.stop_gradient(band)
    if solver == "parallel":
        return System(band, cyclic.factor(fixed), PlainLayout())
    if not for_stepping:
        return System(band, sequential.factor(fixed), PlainLayout())
    width, rows = band.shape[0] - 1, band.shape[1]
    chunks = 32 if rows >= 512 else 16  # a short band would leave too few rows in each of 32
    layout = ChunkedLayout(rows, chunks, max(width, -(-rows // chunks)))
    return System(layout.matrix(band), chunked.factor(fixed, layout), layout)
