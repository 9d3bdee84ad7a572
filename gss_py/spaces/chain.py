"""Mixed partial derivatives of g(w(x)), for kernels that are a function of one distance (Faà di Bruno)."""

from collections import Counter
from collections.abc import Callable
from functools import cache, reduce

import numpy as np

from gss_py.spaces.margin import Orders


@cache
def _partitions(orders: Orders) -> dict[tuple[Orders, ...], int]:
    """How often each product ∂ᵅw ∂ᵝw … arises. One with k factors multiplies g⁽ᵏ⁾."""
    if not any(orders):
        return {(): 1}
    axis = next(k for k, order in enumerate(orders) if order)

    def moved(along: Orders, step: int) -> Orders:
        return (*along[:axis], along[axis] + step, *along[axis + 1 :])

    counts: Counter[tuple[Orders, ...]] = Counter()
    for factors, count in _partitions(moved(orders, -1)).items():
        # The new derivative falls on one of the factors, or on g, which brings a new factor.
        for k, factor in enumerate((*factors, (0,) * len(orders))):
            counts[tuple(sorted((*factors[:k], moved(factor, 1), *factors[k + 1 :])))] += count
    return dict(counts)


def chain_rule(
    outer: Callable[[int], np.ndarray], inner: Callable[[Orders], np.ndarray | float], orders: Orders
) -> np.ndarray:
    """∂^orders g(w), from `outer(k)` = g⁽ᵏ⁾(w) and `inner(α)` = ∂ᵅw."""
    if not any(orders):
        return outer(0)
    outer, inner = cache(outer), cache(inner)
    products = (
        reduce(np.multiply, map(inner, factors), count * outer(len(factors)))
        for factors, count in _partitions(orders).items()
    )
    return reduce(np.add, products)
