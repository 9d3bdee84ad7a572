"""Compute a checked tree on columns. Values are float64 arrays, or object arrays of labels."""

from collections.abc import Mapping
from functools import reduce
from numbers import Real

import numpy as np
import pandas as pd

from gss_py.errors import DataError, suggestion
from gss_py.formula.functions import FUNCTIONS, OPERATORS, PREFIXES
from gss_py.formula.tree import Node


def evaluate(node: Node, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """One value a row, or a 0-d array if no column is read. Non-finite values are left for the caller."""
    with np.errstate(all="ignore"):
        return _value(node, columns)


def _value(node: Node, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    if node.kind == "constant":
        return _numbers_or_labels(node.value)
    if node.kind == "gaps":
        return np.zeros(len(columns[node.value]))
    if node.kind == "column":
        if node.value not in columns:
            raise DataError(f"The data have no column {node.value!r}.{suggestion(node.value, columns)}")
        return _numbers_or_labels(columns[node.value])
    values = [_value(argument, columns) for argument in node.arguments]
    if node.kind == "supplied":
        return _call_supplied(node, values)
    if node.kind == "cells":
        return reduce(lambda first, second: first + ":" + second, map(_spelt, values))
    if node.value in ("==", "!="):
        _check_comparable(node, values)
    else:
        # The branches of where() may be labels, which is how levels are merged.
        for index in range(1 if node.value == "where" else len(values)):
            values[index] = _numbers(values[index], node.arguments[index], node)
    if node.kind == "function":
        return _numbers_or_labels(FUNCTIONS[node.value].compute(*values))
    return _numbers_or_labels((PREFIXES if node.kind == "prefix" else OPERATORS)[node.value](*values))


def _spelt(values: np.ndarray) -> np.ndarray:
    """As text that is the same for 7 and 7.0, and in which a colon cannot pass for the one between labels."""
    codes, labels = pd.factorize(values)
    words = (str(int(own) if isinstance(own, float) and own.is_integer() else own) for own in labels.tolist())
    return np.array([word.replace(":", "\\:") for word in words], dtype=object)[codes]


def _numbers_or_labels(values: object) -> np.ndarray:
    array = np.asarray(values)
    return array.astype(np.float64 if array.dtype.kind in "biuf" else object, copy=False)


def _numbers(values: np.ndarray, argument: Node, whole: Node) -> np.ndarray:
    if values.dtype != object:
        return values
    # A column of True and False arrives as a factor, yet `flag & (x > 0)` has only one meaning.
    if all(isinstance(label, bool | np.bool_) or label is None or label != label for label in values.flat):
        return values.astype(np.float64)
    raise DataError(
        f"{whole.text} needs numbers, but {argument.text} holds labels. "
        'Labels can only be compared, as in g == "a".'
    )


def _check_comparable(node: Node, values: list[np.ndarray]) -> None:
    for argument, own, other in zip(node.arguments, values, reversed(node.arguments), strict=True):
        if own.dtype != object and other.kind == "constant" and isinstance(other.value, str):
            raise DataError(
                f"{node.text} compares the numbers of {argument.text} with a label. "
                "Write a number, without quotation marks."
            )


def _call_supplied(node: Node, values: list[np.ndarray]) -> np.ndarray:
    assert node.supplied is not None
    # Copies, because the function may work in place and the data are never modified.
    arguments = [value.copy() if value.ndim else _scalar(value) for value in values]
    unnamed = len(arguments) - len(node.keywords)
    named = dict(zip(node.keywords, arguments[unnamed:], strict=True))
    try:
        result = np.asarray(node.supplied(*arguments[:unnamed], **named))
    except Exception as error:
        raise DataError(f"{node.text} could not be computed: {type(error).__name__}: {error}") from error
    shape = np.broadcast_shapes(*(value.shape for value in values))
    if result.shape != shape:
        raise DataError(
            f"{node.text} gave an array of shape {result.shape}, not {shape}. "
            f"The function {node.value} must return one value for each row."
        )
    if result.dtype.kind not in "biufOUT":
        raise DataError(f"{node.text} gave values of type {result.dtype}. Return real numbers or labels.")
    if result.dtype == object and all(isinstance(value, Real | None) for value in result.flat):
        return result.astype(np.float64)
    return _numbers_or_labels(result)


def _scalar(value: np.ndarray) -> object:
    """A constant as Python would have passed it: the 2 of f(x, 2) may be a count or an index."""
    item = value.item()
    return int(item) if isinstance(item, float) and item.is_integer() and abs(item) < 2**53 else item
