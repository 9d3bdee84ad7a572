"""One unpenalised function of several variables: a weighted sum of products of other margins' functions."""

from dataclasses import dataclass

import numpy as np

from gss_py.spaces.margin import Margin, Orders
from gss_py.spaces.products import Locations, moving_margins


@dataclass(frozen=True, eq=False)
class Blend(Margin):
    """`margins[j]` reads variable j. The empty one among the `products` is the constant."""

    margins: tuple[Margin, ...]
    products: tuple[tuple[int, ...], ...]
    weights: np.ndarray

    @property
    def null_size(self) -> int:
        return 1

    def null(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        at = Locations(self.margins, {j: points[:, [j]] for j in range(len(self.margins))}, len(points))
        derivative = {j: (order,) for j, order in enumerate(orders)}
        functions = [
            (at.null_product(own, derivative) if own else np.ones((at.size, 1)))
            * (moving_margins(derivative) <= set(own))
            for own in self.products
        ]
        return np.hstack(functions) @ self.weights[:, None]
