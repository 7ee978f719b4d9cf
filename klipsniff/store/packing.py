"""A column in as few bytes as it takes without loss, at about the speed of copying it.

Whole numbers are kept as offsets from their least, or as steps from one to the next, in the narrowest type that holds
them. Times and signals have few decimals, and become whole numbers first. Missing values take one bit.
"""

from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array

_WIDTHS = ((1, ""), (1 << 8, "<u1"), (1 << 16, "<u2"), (1 << 32, "<u4"))
_SCALES = (1e4, 1e6)
_LARGEST_EXACT = 2.0**52


class Recipe(NamedTuple):
    """How to get a column back from its bytes."""

    dtype: str
    shape: tuple[int, ...]
    stored: str  # the type of the bytes; empty where all numbers are `least`
    least: int = 0
    first: int | None = None  # where steps are stored
    scale: float = 0.0  # of real numbers that are stored as whole ones
    known: int | None = None  # how many are not NaN, where some are; a mask then comes first


def pack(column: Array) -> tuple[Recipe, bytes]:
    recipe = Recipe(column.dtype.str, column.shape, column.dtype.str)
    if column.ndim > 1 or not len(column):
        return recipe, column.tobytes()
    if column.dtype.kind != "f":
        return _pack_whole(column, recipe)
    mask = b""
    if not (is_known := column == column).all():
        column = column[is_known]
        recipe = recipe._replace(known=len(column))
        mask = np.packbits(is_known).tobytes() if len(column) else b""
    for scale in _SCALES if len(column) and np.abs(column).max() < _LARGEST_EXACT / _SCALES[-1] else ():
        # A few values rule most scales out.
        if (
            _scaled(column[:: len(column) // 16 + 1], scale) is not None
            and (whole := _scaled(column, scale)) is not None
        ):
            recipe, data = _pack_whole(whole.astype(np.int64), recipe._replace(stored="<i8", scale=scale))
            return recipe, mask + data
    return recipe, mask + column.tobytes()


def _scaled(values: Array, scale: float) -> Array | None:
    whole: Array = np.rint(values * scale)
    return whole if (whole / scale == values).all() else None


def _narrowest(numbers: Array) -> tuple[int, str | None]:
    least = int(numbers.min())
    span = int(numbers.max()) - least
    return least, next((stored for limit, stored in _WIDTHS if span < limit), None)


def _size(stored: str | None) -> int:
    return 8 if stored is None else len(stored) and np.dtype(stored).itemsize


def _pack_whole(numbers: Array, recipe: Recipe) -> tuple[Recipe, bytes]:
    least, stored = _narrowest(numbers)
    if _size(stored) > 1 and numbers.dtype.kind == "i" and numbers.itemsize >= 4 and len(numbers) > 1:
        steps = np.diff(numbers.astype(np.int64, copy=False))
        least_step, stored_steps = _narrowest(steps)
        if _size(stored_steps) < _size(stored):
            recipe = recipe._replace(first=int(numbers[0]))
            numbers, least, stored = steps, least_step, stored_steps
    if stored is None or _size(stored) >= numbers.itemsize:
        return recipe, numbers.tobytes()
    data = (numbers - numbers.dtype.type(least)).astype(stored).tobytes() if stored else b""
    return recipe._replace(stored=stored, least=least), data


def unpack(recipe: Recipe, data: bytes) -> Array:
    dtype, shape, stored, least, first, scale, known = recipe
    if known == 0:
        return np.full(shape, np.nan, dtype)
    mask_bytes = 0 if known is None else (shape[0] + 7) // 8
    if stored == dtype and first is None and not (least or scale):
        values = np.frombuffer(data, dtype, offset=mask_bytes)
    else:
        values = np.empty(known or shape[0], np.int64 if scale or first is not None else dtype)
        own = values if first is None else values[1:]
        own[:] = np.frombuffer(data, stored, offset=mask_bytes) if stored else 0
        if least:
            own += values.dtype.type(least)
        if first is not None:
            values[0] = first
            np.cumsum(values, dtype=values.dtype, out=values)
        values = values / scale if scale else values.astype(dtype, copy=False)
    if known is None:
        return values.reshape(shape)
    column = np.full(shape, np.nan, dtype)
    column[np.unpackbits(np.frombuffer(data, np.uint8, mask_bytes), count=shape[0]).view(bool)] = values
    return column
