"""Finds a place where a condition on the place and `t` holds, however small the region is."""

import numpy as np

from jaxschro.formulas.features.lowering import real_trees
from jaxschro.formulas.features.search import MOST_PIECES, Search, lines_through
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import Node


def place_where(
    condition: Node, rectangle: np.ndarray, most_pieces: int = MOST_PIECES
) -> tuple[np.ndarray, bool] | None:
    """Finds by halving a point where the condition may hold, and says if it surely does."""
    formula, search = Formula(condition), Search(real_trees(condition), rectangle)
    is_variable = np.array([[name in formula.names] for name in search.names])
    axes = np.flatnonzero(is_variable).tolist()
    boxes, pieces = rectangle[..., None], 0
    while (boxes := boxes[..., search.sizes(boxes)[0] > 0]).size:
        middles, pieces = boxes.mean(axis=1), pieces + boxes.shape[2]
        holds = formula.sample({}, tuple(middles[:-1]), middles[-1]) != 0
        if holds.any() or pieces > most_pieces:
            return middles[:, holds.argmax()], bool(holds.any())
        # A box is halved along a variable if the line through its middle is in doubt.
        along = is_variable & (boxes[:, 1] - boxes[:, 0] > search.rounding[:, None])
        if len(axes) > 1:
            in_doubt = search.sizes(lines_through(boxes, axes)).reshape(len(axes), -1) > 0
            along[axes] &= in_doubt | ~in_doubt.any(axis=0)
        boxes, along = boxes[..., along.any(axis=0)], along[:, along.any(axis=0)]
        for axis in axes:
            upper = boxes[..., along[axis]]
            upper[axis, 0] = boxes[axis, 1, along[axis]] = upper[axis].mean(axis=0)
            boxes, along = np.dstack([boxes, upper]), np.hstack([along, along[:, along[axis]]])
        if not boxes.size:
            break
    return None
