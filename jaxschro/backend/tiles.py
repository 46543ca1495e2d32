"""Sums over the cells, a few cells at a time, so that values at the points stay in the cache."""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np

from jaxschro.backend.arrays import namespace, stored
from jaxschro.backend.structs import map_arrays
from jaxschro.shapes import Array

_TILE, _HOST_TILE = 64, 128  # cells in a tile, in compiled code and on the host
# Up to so many cells, tiles cost more than they save. A drive keeps far more samples.
_FITS_CACHE, _FITS_CACHE_IF_DRIVEN = 2048, 256
_Shares = dict[str, Array]


def is_tiled(widths: Array, *, fused: bool, is_driven: bool) -> bool:
    if namespace(widths) is np:
        return widths.size > 2 * _HOST_TILE
    return fused and widths.size > (_FITS_CACHE_IF_DRIVEN if is_driven else _FITS_CACHE)


def totals(shares: _Shares, kept: Collection[str]) -> tuple[_Shares, _Shares]:
    """Sum `(cells, 2, n)` to `(n,)`. Also returns the `kept` ones whole."""
    shares = {name: stored(share) for name, share in shares.items()}
    sums = {name: _total(share) for name, share in shares.items()}
    return sums, {name: shares[name] for name in kept if name in shares}


def totals_by_tiles(
    function: Callable[[Any], _Shares], tables: Any, widths: Array, kept: Collection[str]
) -> tuple[_Shares, _Shares]:
    """`totals(function(tables), kept)`.

    Every array in `tables` is a scalar, or runs over the cells and perhaps a few rows beyond.
    Cells of zero width at the end are padding.
    """
    return (_on_host if namespace(widths) is np else _compiled)(function, tables, widths, kept)


def _on_host(
    function: Callable[[Any], _Shares], tables: Any, widths: Array, kept: Collection[str]
) -> tuple[_Shares, _Shares]:
    def window(start: int, array: Array) -> Array:
        return array[start : start + _HOST_TILE + len(array) - widths.size] if array.ndim else array

    tiles = (map_arrays(partial(window, at), tables) for at in range(0, widths.size, _HOST_TILE))
    sums, wholes = zip(*(totals(function(tile), kept) for tile in tiles), strict=True)
    return (
        {name: np.sum([tile[name] for tile in sums], axis=0) for name in sums[0]},
        {name: np.concatenate([tile[name] for tile in wholes]) for name in wholes[0]},
    )


def _compiled(
    function: Callable[[Any], _Shares], tables: Any, widths: Array, kept: Collection[str]
) -> tuple[_Shares, _Shares]:
    import jax
    import jax.numpy as jnp
    from jax import lax

    cells = widths.size
    tile = math.gcd(cells, _TILE)
    # XLA would copy a table to choose a place for an axis of length 1.
    squeezed = jax.tree.map(jnp.squeeze, tables)

    def shares_of(index: Array) -> _Shares:
        def window(array: Array, flat: Array) -> Array:
            if array.ndim == 0:
                return array
            # Copied, since loops over a moving slice do not vectorise.
            start, size = index * tile, tile + array.shape[0] - cells
            part = lax.dynamic_slice_in_dim(flat, start, size, allow_negative_indices=False)
            return stored(part).reshape(size, *array.shape[1:])

        return function(jax.tree.map(window, tables, squeezed))

    def add_tile(index: Array, state: tuple[_Shares, _Shares]) -> tuple[_Shares, _Shares]:
        shares = shares_of(index)
        sums = jax.tree.map(jnp.add, state[0], shares)
        wholes: _Shares = {
            name: lax.dynamic_update_slice_in_dim(whole, shares[name], index * tile, 0)
            for name, whole in state[1].items()
        }
        return sums, wholes

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(shares_of, 0))
    wholes = {name: jnp.zeros((cells, *zeros[name].shape[1:])) for name in kept if name in zeros}
    tiles = jnp.where(widths > 0, np.arange(cells), 0).max() // tile + 1
    sums, wholes = lax.fori_loop(0, tiles, add_tile, (zeros, wholes))
    return jax.tree.map(_total, sums), wholes


def _total(share: Array) -> Array:
    """Sums by a dot product, since a reduction over rows is several times slower."""
    cells = share.shape[0]
    return (namespace(share).ones(cells) @ share.reshape(cells, -1)).reshape(2, -1).sum(axis=0)
