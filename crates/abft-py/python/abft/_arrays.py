"""From what callers pass to the arrays that the native module takes."""

import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

CODES = (np.dtype(np.uint8), np.dtype(np.int8))
INDICES = (np.dtype(np.int64), np.dtype(np.int32))
FLOATS = (np.dtype(np.float32),)


def typed(name: str, value: ArrayLike, dtypes: tuple[np.dtype[Any], ...]) -> NDArray[Any]:
    """``value`` as an aligned C-order array of one of ``dtypes``; copied only if it is not one."""
    array = np.asarray(value)
    if array.dtype not in dtypes:
        if array.dtype.newbyteorder("=") not in dtypes:
            expected = " or ".join(map(str, dtypes))
            raise TypeError(f"{name} has dtype {array.dtype}, expected {expected}")
        return array.astype(array.dtype.newbyteorder("="), order="C")
    flags = array.flags
    return array if flags.c_contiguous and flags.aligned else array.copy()


def reals(name: str, value: ArrayLike) -> NDArray[np.float32]:
    """Any real numbers, as float32."""
    array = np.asarray(value)
    if array.dtype != FLOATS[0] and array.dtype.kind in "fiu":
        with np.errstate(over="ignore"):
            array = array.astype(np.float32)
    return typed(name, array, FLOATS)


def integers(
    name: str, value: ArrayLike, dtypes: tuple[np.dtype[Any], ...] = INDICES
) -> NDArray[Any]:
    """Any integers, as one of ``dtypes``. None is changed on the way."""
    if type(value) is np.ndarray and value.dtype in dtypes:
        flags = value.flags
        if flags.c_contiguous and flags.aligned:
            return value
    array = np.asarray(value)
    if array.dtype not in dtypes and (array.dtype.kind in "iu" or array.size == 0):
        converted = array.astype(dtypes[0])
        changed = (converted != array) | ((converted < 0) != (array < 0))
        if changed.any():
            raise ValueError(f"{name} has {array[changed].flat[0]}, which is no {dtypes[0]}")
        array = converted
    return typed(name, array, dtypes)


def model_input(name: str, value: ArrayLike, floats: bool) -> NDArray[Any]:
    """An input of a model that takes ``floats`` there, or else integers."""
    label = f'input "{name}"'
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{label} is no array: {error}") from None
    return reals(label, array) if floats else integers(label, array)


def ranked(name: str, array: NDArray[Any], *ranks: int) -> NDArray[Any]:
    if array.ndim not in ranks:
        expected = " or ".join(f"{rank}-D" for rank in ranks)
        raise ValueError(f"{name} has shape {array.shape}, expected {expected}")
    return array


def natural(name: str, value: int, error: type[Exception] = ValueError, limit: int = 2**63) -> int:
    """An integer from 0 to below ``limit``."""
    number = operator.index(value)
    if not 0 <= number < limit:
        raise error(f"{name} is {number}, outside 0..{limit}")
    return number
