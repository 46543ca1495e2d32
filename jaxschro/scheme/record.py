"""What is recorded of every step, and how the records add up to the reported numbers."""

import numpy as np
from jax import lax

from jaxschro.arrays import Array, namespace

SUMMED = ("S1", "S2", "S3", "T1", "C", "D", "residual", "jump", "space", "time")
LARGEST = ("S0", "T0", "space_peak", "time_peak", "error")
TERMS = (*SUMMED, *LARGEST, "eta_before")
ESTIMATORS = ("S0", "S1", "S2", "S3", "T0", "T1", "C", "D")
TOTALS = (*SUMMED, *LARGEST, "bound")


def term(records: Array, name: str) -> Array:
    return records[TERMS.index(name)]


def keep_jump(records: Array, jumps: Array) -> Array:
    """A block always measures a jump at its start, which counts only where there is one."""
    return records * ((np.array(TERMS) != "jump")[:, None] | jumps)


def accumulate(totals: Array, records: Array) -> Array:
    """The totals `(TOTALS, steps)` after each of the records `(TERMS, steps)`."""
    xp = namespace(totals, records)
    sums = totals[: len(SUMMED), None] + xp.cumsum(records[: len(SUMMED)], axis=1)
    so_far = sums[SUMMED.index("residual")] + sums[SUMMED.index("jump")]
    bound = so_far + records[TERMS.index("space_peak")] + records[TERMS.index("time_peak")]
    peaks = xp.concatenate([records[len(SUMMED) : len(SUMMED) + len(LARGEST)], bound[None]])
    peaks = xp.maximum(totals[len(SUMMED) :, None], _running_maximum(peaks))
    return xp.concatenate([sums, peaks])


def _running_maximum(rows: Array) -> Array:
    # JAX's ufunc would loop over the steps, one after another.
    return (
        np.maximum.accumulate(rows, axis=1) if namespace(rows) is np else lax.cummax(rows, axis=1)
    )


def paper_total(totals: Array, initial: Array) -> Array:
    """`initial` is `‖u0 - U⁰‖ + η(U⁰)`."""
    return initial + sum(totals[TOTALS.index(name)] for name in ESTIMATORS)
