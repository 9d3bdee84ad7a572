"""A quantity computed from the columns of a row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gss_py.errors import FormulaError
from gss_py.formula import tree
from gss_py.formula.derivatives import differentiate
from gss_py.formula.evaluation import evaluate


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A column, or arithmetic on columns. Two expressions are equal when their `text` is."""

    _node: tree.Node
    is_factor: bool = False
    levels: tuple[Any, ...] | None = None

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(tree.column(name))

    @classmethod
    def of_parts(cls, name: str, *parts: "Expression") -> "Expression":
        """cbind(), Surv() or strata(), which are read by their parts and never evaluated whole."""
        return cls(tree.function(name, *(part._numeric() for part in parts)))

    @classmethod
    def of_groups(cls, factors: Sequence["Expression"]) -> "Expression":
        """The factor with a level for each combination of these that occurs."""
        nodes = [factor._node for factor in factors]
        return cls(tree.cells(*nodes) if nodes[1:] else nodes[0], is_factor=True)

    @classmethod
    def of_gaps(cls, name: str) -> "Expression":
        """Whether a column's value was filled in. Only the reader of the data knows, so it evaluates to 0."""
        return cls(tree.gaps(name))

    @classmethod
    def constant(cls, value: float) -> "Expression":
        return cls(tree.constant(value))

    @property
    def text(self) -> str:
        """The canonical spelling."""
        return f"C({self._node.text})" if self.is_factor else self._node.text

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that are read, in order of appearance."""
        return self._node.columns

    @property
    def column(self) -> str | None:
        """The name, if this is a bare column."""
        return self._node.value if self._node.kind == "column" and not self.is_factor else None

    @property
    def factor_columns(self) -> tuple[str, ...]:
        """The columns, if it reads them as labels whatever they hold."""
        nodes = self._node.arguments if self._node.kind == "cells" else (self._node,)
        return self.columns if self.is_factor and all(node.kind == "column" for node in nodes) else ()

    @property
    def gaps_of(self) -> str | None:
        """The x of missing(x)."""
        return self._node.value if self._node.kind == "gaps" else None

    @property
    def inner(self) -> "Expression":
        """What is inside C(); any other expression is its own inside."""
        return Expression(self._node) if self.is_factor else self

    @property
    def counts(self) -> tuple["Expression", ...]:
        """The successes and the failures, if this is cbind() of them."""
        return self.parts("cbind")

    def parts(self, name: str) -> tuple["Expression", ...]:
        """The arguments, if this is a call of that function."""
        is_call = (self._node.kind, self._node.value) == ("function", name)
        return tuple(map(Expression, self._node.arguments)) if is_call else ()

    @property
    def is_zero(self) -> bool:
        return not self.columns and bool(self.evaluate({}) == 0)

    def evaluate(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """A float64 or a label for each row; a constant gives a 0-d array. C() leaves values as they are."""
        return evaluate(self._node, columns)

    def derivative(self, column: str) -> "Expression":
        """The partial derivative with respect to a column."""
        return Expression(differentiate(self._numeric() if column in self.columns else tree.ZERO, column))

    def __add__(self, other: "Expression") -> "Expression":
        return Expression(self._numeric() + other._numeric())

    def __mul__(self, other: "Expression") -> "Expression":
        return Expression(self._numeric() * other._numeric())

    def __eq__(self, other: object) -> bool:
        return self.text == other.text if isinstance(other, Expression) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.text)

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def _numeric(self) -> tree.Node:
        if self.is_factor:
            raise FormulaError(f"{self.text} is a factor, so it has no derivative and allows no arithmetic.")
        return self._node
