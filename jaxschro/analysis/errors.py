"""The measured errors of answers: their differences from those of a far better wave."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from jaxschro.names import ColumnNames
from jaxschro.notices import Code, Notice
from jaxschro.results.block import Block

Answers = Mapping[str, Sequence[np.ndarray]]  # by column: the rows' values, and their bars
BEST_REFERENCE = 1e-10  # of the norm. A run with this bound shows all but errors of rounding.
# Of a wave's error: no reference need be better. An answer that symmetry makes exact has an error
# that none could resolve.
_BEST_FOR_A_WAVE = 1e-5
_DOUBTFUL = 0.5  # of a measured error, which the better answer's bar may reach without a warning


def errors_and_bars(ours: Answers, better: Answers) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each answer that both have: the difference, and the most by which that is wrong."""
    return {
        name: (abs(ours[name][0] - values), bars)
        for name, (values, bars) in better.items()
        if name in ours
    }


def measured_errors(
    block: Block,
    references: Iterator[tuple[np.ndarray, Block]],
    answers_of: Callable[[Block], Answers],
    names: ColumnNames,
) -> tuple[dict[str, np.ndarray], list[tuple[np.ndarray, Notice]]]:
    """The columns and their warnings. Each reference is one row, for some places of the block."""
    ours = answers_of(block)
    columns: dict[str, np.ndarray] = {}
    concerns = []
    for places, reference in references:
        served = {name: [part[places] for part in pair] for name, pair in ours.items()}
        is_best = reference.numbers["bound"] <= 10 * best_bound(block.take(places), reference)
        for name, (errors, bars) in errors_and_bars(served, answers_of(reference)).items():
            column = names.errors[name]
            columns.setdefault(column, np.full(len(block.rows), np.nan))[places] = errors
            if (doubted := places[(bars > _DOUBTFUL * errors) & ~is_best]).size:
                doubt = f"{column} may be wrong by {bars.item():.1e}, which is the reference's bar."
                concerns.append((doubted, Notice(Code.REFERENCE, doubt)))
    return columns, concerns


def best_bound(block: Block, reference: Block) -> float:
    """The bound of a reference which is as good as these rows can need."""
    assert reference.waves is not None
    norm, errors = np.sqrt(reference.waves.wave(0, -1).mass()), block.numbers.get("error", 0.0)
    return max(BEST_REFERENCE * norm, _BEST_FOR_A_WAVE * np.min(errors))
