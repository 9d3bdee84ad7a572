"""Triangular matrices without their zeros: the upper triangle row by row, or the lower column by column."""

from typing import Any

import numpy as np

from gss_py.storage.damage import require

# A smaller matrix would save less than its layout takes to write.
_LEAST_SIDE = 8


def packed(array: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """The values to store, and the arguments for `unpacked`. Any other array comes back as it is."""
    if array.ndim == 2 and min(array.shape) >= _LEAST_SIDE:
        for triangle, upper in (("upper", array), ("lower", array.T)):
            if len(upper) <= upper.shape[1] and not any(row[:k].any() for k, row in enumerate(upper)):
                order = "C" if array.flags.c_contiguous else "F"
                return upper[_kept(*upper.shape)], {
                    "triangle": triangle,
                    "shape": array.shape,
                    "order": order,
                }
    return array, {}


def unpacked(values: np.ndarray, triangle: str, shape: list[int], order: Any) -> np.ndarray:
    """It takes at most twice the memory of the values."""
    rows, columns = {"upper": shape, "lower": shape[::-1]}[triangle]
    require(
        0 < rows <= columns and values.shape == (rows * columns - rows * (rows - 1) // 2,),
        f"a packed array does not fill a triangle of shape {tuple(shape)}",
    )
    array = np.zeros(shape, values.dtype, order)
    (array if triangle == "upper" else array.T)[_kept(rows, columns)] = values
    return array


def _kept(rows: int, columns: int) -> np.ndarray:
    return ~np.tri(rows, columns, -1, dtype=bool)
