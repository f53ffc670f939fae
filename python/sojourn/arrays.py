"""The array types that pass between Python and the kernels."""

from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Codes: TypeAlias = NDArray[np.uint32]
Flags: TypeAlias = NDArray[np.bool_]
Index: TypeAlias = NDArray[np.integer[Any]]
Array = TypeVar("Array", bound=NDArray[Any])


def ratio(numerator: Floats | float, denominator: Floats | float, otherwise: float = np.nan) -> Floats:
    """The quotient, or `otherwise` where the denominator is zero."""
    result = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    np.divide(numerator, denominator, out=result, where=np.asarray(denominator) != 0)
    return result


def select(values: Array, rows: Index | None) -> Array:
    """Some of the rows, or all of them for None."""
    return values if rows is None else cast(Array, values[rows])


def members(codes: Codes) -> list[Index]:
    """The positions that hold each code, in order."""
    order = np.argsort(codes.astype(np.uint16) if codes.max() < 2**16 else codes, kind="stable")
    return list(np.split(order, np.cumsum(np.bincount(codes))[:-1]))
