"""What is recorded of every step, and how the records add up to the reported numbers."""

import numpy as np

from jaxschro.backend.arrays import namespace, running_maximum
from jaxschro.shapes import Array, Records, Scalar

ABSORBED = ("absorbed_left", "absorbed_right")
SUMMED = ("S1", "S2", "S3", "T1", "C", "D", "space", "time", *ABSORBED)
LARGEST = ("S0", "T0", "space_peak", "time_peak", "error")
# The wave where it enters each absorbing layer, at the end of the step:
AT_EDGES = ("left_real", "left_imaginary", "right_real", "right_imaginary")
TERMS = (*SUMMED, *LARGEST, "residual", "jump", "eta_before", *AT_EDGES)
ESTIMATORS = ("S0", "S1", "S2", "S3", "T0", "T1", "C", "D")
TOTALS = (*SUMMED, *LARGEST)


def term(records: Records, name: str) -> Array:
    return records[TERMS.index(name)]


def edge_values(records: Records) -> Array:
    """The complex wave at each layer's inner edge, with the shape `(sides, steps)`."""
    parts = records[-len(AT_EDGES) :]
    return parts[::2] + 1j * parts[1::2]


def keep_jump(records: Records, jumps: Array | bool) -> Array:
    """Keeps the jump that every block measures at its start only if `jumps` is true."""
    return records * ((np.array(TERMS) != "jump")[:, None] | jumps)


def accumulate(totals: Array, records: Records) -> Array:
    """The totals `(TOTALS, steps)` after each of the records `(TERMS, steps)`."""
    xp = namespace(totals, records)
    sums = totals[: len(SUMMED), None] + xp.cumsum(records[: len(SUMMED)], axis=1)
    peaks = running_maximum(records[len(SUMMED) : len(TOTALS)], axis=1)
    peaks = xp.maximum(totals[len(SUMMED) :, None], peaks)
    return xp.concatenate([sums, peaks])


def paper_total(totals: Array, initial: Scalar) -> Scalar:
    """`initial` is `‖u0 - U⁰‖ + η(U⁰)`."""
    return initial + sum(totals[TOTALS.index(name)] for name in ESTIMATORS)
