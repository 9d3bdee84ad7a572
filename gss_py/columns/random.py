"""Terms with random effects: functions of the other variables, with coefficients of each level's own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np

from gss_py.columns.margins import Built
from gss_py.formula import Term
from gss_py.spaces.basis import Basis, EigenProducts
from gss_py.spaces.interval import Interval, Polynomials
from gss_py.spaces.nominal import Levels
from gss_py.spaces.products import Derivative, Locations, Subspace, moving_margins


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """The term at position `term` is the margin `grouping` times each of the `effects`.

    An effect is a product of parts of other margins, and the empty one is the intercept. Each has `names`,
    one for each unpenalised function or one for a curve; a label, as a subspace has; and a size, which is a
    curve's root mean square for θ = 1, or 1. The first so many as are `correlated` share a covariance matrix.

    The effects are ordinary `subspaces`, or else they are eliminated. They then have a `basis` instead, and
    `held` is θ where the user gave it. Correlated functions are fitted as their products with `mixing`, which
    are orthonormal. As subspaces, the `effects` are those products already.
    """

    term: int
    grouping: int
    effects: tuple[Subspace, ...]
    names: tuple[tuple[str, ...], ...]
    labels: tuple[str, ...]
    sizes: tuple[float, ...]
    correlated: int
    subspaces: tuple[int, ...]
    basis: EigenProducts | None = None
    mixing: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    held: tuple[float, ...] = ()

    @cached_property
    def unpenalised(self) -> list[int]:
        return [k for k, effect in enumerate(self.effects) if not any(part.penalised for part in effect)]

    @cached_property
    def batches(self) -> list[list[int]]:
        """The effects in sets, each with a covariance matrix if it `is_joint`, or else with one variance."""
        joint = list(range(self.correlated))
        return [joint] * bool(joint) + [[k] for k in range(len(joint), len(self.effects))]

    def is_joint(self, batch: Sequence[int]) -> bool:
        return batch[0] < self.correlated

    def measured(self, at: Locations) -> "RandomTerm":
        """With the `sizes` that its curves have at these places."""
        sizes = (float(at.variance(effect, {}, {}, {}).mean()) ** 0.5 for effect in self.effects)
        return replace(self, sizes=tuple(1.0 if k in self.unpenalised else x for k, x in enumerate(sizes)))

    def functions(self, at: Locations, derivative: Derivative) -> np.ndarray:
        """Those of an eliminated term, (n, q)."""
        basis, moving = self.basis, moving_margins(derivative)
        assert basis is not None
        values, start = np.zeros((at.size, sum(basis.ranks)), order="F"), 0
        for k, (effect, rank) in enumerate(zip(self.effects, basis.ranks, strict=True)):
            own = values[:, start : (start := start + rank)]
            if moving <= {part.margin for part in effect}:
                own[:] = 1.0
                basis.write(k, at, derivative, own)
        values[:, : len(self.mixing)] = values[:, : len(self.mixing)] @ self.mixing
        return values

    def kernels(self, at: Locations, batch: Sequence[int]) -> np.ndarray:
        """K, (n, s, s), such that coefficients with the covariance Σ give each row the variance tr ΣK."""
        if not self.is_joint(batch):
            return at.variance(self.effects[batch[0]], {}, {}, {})[:, None, None]
        values = self.joint_functions(at) if self.subspaces else self.joint_functions(at) @ self.mixing
        return values[:, :, None] * values[:, None, :]

    def joint_columns(self, blocks: Sequence[slice], basis: Basis) -> np.ndarray:
        """Where each level's correlated effects stand among the subspaces' `blocks`, (levels, s)."""
        assert isinstance(basis, EigenProducts)
        own = self.subspaces[: self.correlated]
        return np.column_stack([blocks[b].start + np.argsort(basis.picks[b][-1]) for b in own])

    def joint_functions(self, at: Locations) -> np.ndarray:
        """Those of the correlated `effects`, (n, s)."""
        members = ([part.margin for part in effect] for effect in self.effects[: self.correlated])
        return np.hstack([at.null_product(own, {}) if own else np.ones((at.size, 1)) for own in members])


def random_term(
    position: int,
    term: Term,
    places: tuple[int, ...],
    subspaces: list[Subspace],
    labels: list[str],
    built: list[Built],
) -> RandomTerm | None:
    """The term, whose `subspaces` have these `places` in the design, if a margin of it has random effects."""
    margins = {part.margin: built[part.margin].margin for own in subspaces for part in own}
    counts = {j: margin.count for j, margin in margins.items() if isinstance(margin, Levels)}
    if not counts:
        return None
    grouping = max(counts, key=counts.__getitem__)
    effects = tuple(tuple(part for part in own if part.margin != grouping) for own in subspaces)
    names = tuple(_names(effect, built) for effect in effects)
    if term.bar and len(effects) > 1:
        labels = [f"{term.label}[{', '.join(own)}]" for own in names]
    written = sum(_is_written(own, built) for own in subspaces) * bool(term.bar and term.bar.correlated)
    correlated = written if sum(map(len, names[:written])) > 1 else 0
    return RandomTerm(position, grouping, effects, names, tuple(labels), (), correlated, places)


def bar_subspaces(subspaces: list[Subspace], built: list[Built]) -> list[Subspace]:
    """Those of a term with a bar, the parametric first. In (x + s(x) | g), x is the curve's slope."""
    written = [own for own in subspaces if _is_written(own, built)]
    slopes = [built[own[0].margin].variables for own in written if len(own) == 2]

    def repeats(own: Subspace) -> bool:
        item = built[own[0].margin]
        is_line = type(item.margin) in (Interval, Polynomials) and item.margin.null_size == 1
        return len(own) == 2 and is_line and not own[0].penalised and item.variables in slopes

    return written + [own for own in subspaces if own not in written and not repeats(own)]


def _is_written(subspace: Subspace, built: list[Built]) -> bool:
    """Whether all its margins are parametric but the last, which is the bar's group."""
    return all(built[part.margin].names for part in subspace[:-1])


def _names(effect: Subspace, built: list[Built]) -> tuple[str, ...]:
    """A smooth's unpenalised part is named as that, since it is not in the variable's units."""
    words = []
    for part in effect:
        item = built[part.margin]
        smooth, count = f"s({', '.join(variable.text for variable in item.variables)})", item.margin.null_size
        unnamed = [f"{smooth}[linear]"] if count == 1 else [f"{smooth}[{k + 1}]" for k in range(count)]
        words.append([smooth] if part.penalised else list(item.names) or unnamed)
    names = tuple(":".join(own[::-1]) or "Intercept" for own in product(*words[::-1]))
    return (", ".join(names),) if any(part.penalised for part in effect) else names
