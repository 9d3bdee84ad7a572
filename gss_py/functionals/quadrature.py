"""Adaptive quadrature of many kernels at once, against the polynomials of a mesh.

A panel is halved until the polynomial through the kernel's values at its Gauss nodes also gives those at
its corners and centre. That finds peaks and jumps. Halving closes in on a singularity as far as rounding
allows, and the rest is summed as a power law.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
from scipy import sparse

from gss_py.errors import DataError
from gss_py.functionals.mesh import Mesh, lagrange, lattice
from gss_py.spaces.numerics import gauss_rule

# By dimension: Gauss nodes along an axis, a panel's error as a share of ∫|K|, and panels halved in a row.
_RULES = {1: (8, 1e-8, 2000), 2: (6, 1e-5, 200)}
_DEEPEST = 30
# No panel is narrower than this share of its distance from zero, where rounding would blur its nodes.
_RESOLVED = 2e-11
_INSIDE = 1e-9
_SLIVER = 1e-4
_PANELS_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class Kernel:
    """The user's K(t…, x…), with `t`, (n, k), saying which observation it is for."""

    function: Callable[..., np.ndarray] | None
    t: np.ndarray

    def at(self, row: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Values (P, q) at `places` (P, q, d)."""
        if self.function is None:
            return np.ones(places.shape[:2])
        own = [column[row].repeat(places.shape[1]) for column in self.t.T]
        with np.errstate(all="ignore"):
            values = self._call(*own, *(x.flatten() for x in np.moveaxis(places, 2, 0)))
        if values.dtype.kind not in "biuf":
            raise DataError(
                f"The kernel gives values of type {values.dtype}. It must give real numbers: pass the real "
                "and imaginary parts of a complex kernel as two sets of observations."
            )
        return values.astype(float).reshape(places.shape[:2])

    def where(self, row: int, place: np.ndarray) -> str:
        return f"kernel({', '.join(f'{value:.6g}' for value in (*self.t[row], *place))})"

    def _call(self, *arguments: np.ndarray) -> np.ndarray:
        """A function that cannot take arrays is given one point at a time."""
        assert self.function is not None
        try:
            values = np.asarray(self.function(*(argument.copy() for argument in arguments)))
            if values.shape == arguments[0].shape:
                return values
        except Exception:
            pass
        return np.array([self._one(point) for point in np.column_stack(arguments).tolist()])

    def _one(self, point: list[float]) -> float:
        assert self.function is not None
        try:
            return np.asarray(self.function(*point)).item()
        except ArithmeticError:
            return np.inf
        except Exception as error:
            if isinstance(error, ValueError) and "domain" in str(error):
                return np.nan
            raise DataError(
                f"kernel({', '.join(f'{value:.6g}' for value in point)}) failed with {error!r}. It gets "
                f"{self.t.shape[1]} argument(s) from t and then {len(point) - self.t.shape[1]} for the "
                "place, and must give one number."
            ) from error


@dataclass(frozen=True, eq=False)
class _Panels:
    """Boxes with corners `low` and `low` + `width`, (P, d), each in the integral of its `row`."""

    row: np.ndarray
    low: np.ndarray
    width: np.ndarray

    def take(self, chosen: np.ndarray) -> "_Panels":
        return _Panels(self.row[chosen], self.low[chosen], self.width[chosen])

    def places(self, unit: np.ndarray) -> np.ndarray:
        return self.low[:, None] + self.width[:, None] * unit

    def halved(self) -> "_Panels":
        dimension = self.low.shape[1]
        corners = self.places(lattice([np.array([0.0, 0.5])] * dimension))
        count = corners.shape[1]
        return _Panels(
            self.row.repeat(count), corners.reshape(-1, dimension), self.width.repeat(count, 0) / 2
        )


def integrate(kernel: Kernel, lower: np.ndarray, upper: np.ndarray, mesh: Mesh) -> sparse.csr_array:
    """Weights on the mesh's nodes, (n, N), for ∫K f between limits of shape (n, d)."""
    cells = int(np.prod([len(edges) for edges in mesh.edges]))
    size, parts = max(_PANELS_AT_ONCE // cells, 1), []
    for start in range(0, len(lower), size):
        some = slice(start, start + size)
        parts.append(_integrate(Kernel(kernel.function, kernel.t[some]), lower[some], upper[some], mesh))
    return sparse.csr_array(sparse.vstack(parts))


def _integrate(kernel: Kernel, lower: np.ndarray, upper: np.ndarray, mesh: Mesh) -> sparse.csr_array:
    count, dimension = lower.shape
    order, tolerance, most = _RULES[dimension]
    unit, weights, to_checks = _rule(order, dimension)
    panels, accepted, leaves = _first_panels(kernel, lower, upper, mesh), np.zeros(count), []
    if dimension == 1 and kernel.function is not None:
        panels = _searched(kernel, panels, unit[:order])
    witness = np.full((len(panels.row), dimension + 1), np.nan)
    for depth in range(_DEEPEST + 1):
        values, checks = np.split(kernel.at(panels.row, panels.places(unit)), [len(weights)], axis=1)
        _refuse_undefined(kernel, panels, unit, np.isnan(values) if depth else ~np.isfinite(values), values)
        # A node deep in the search may fall on the singularity itself.
        values[np.isinf(values)] = 0.0
        volume = panels.width.prod(axis=1)
        masses = values * weights * volume[:, None]
        size = np.abs(masses).sum(axis=1)
        total = (accepted + np.bincount(panels.row, size, count))[panels.row]
        lost, witness = _witnessed(panels, unit, values, witness)
        rough = ~(
            np.maximum(np.abs(values @ to_checks - checks).max(axis=1), lost) * volume <= tolerance * total
        )
        finest = (panels.width < _RESOLVED * np.abs(panels.low)).any(axis=1) | (depth == _DEEPEST)
        if dimension == 1 and (rough & finest).any():
            masses[rough & finest] = _singular(kernel, panels.take(rough & finest), masses[rough & finest])
        rough &= ~finest & (np.bincount(panels.row, rough, count) <= most)[panels.row]
        accepted += np.bincount(panels.row, size * ~rough, count)
        kept = ~rough & (size > 1e-18 * total)
        leaves.append((panels.row[kept], panels.low[kept], panels.width[kept], masses[kept]))
        if not rough.any():
            break
        panels, witness = panels.take(rough).halved(), witness[rough].repeat(2**dimension, axis=0)
    row, low, width, masses = (np.concatenate(part) for part in zip(*leaves, strict=True))
    return mesh.collect(count, row, low[..., None] + width[..., None] * gauss_rule(order)[0], masses)


@cache
def _rule(order: int, dimension: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Gauss nodes of the unit box and then the checks; the weights; and interpolation to the checks."""
    nodes, weights = gauss_rule(order)
    checks = np.vstack([lattice([np.array([_INSIDE, 1 - _INSIDE])] * dimension), np.full(dimension, 0.5)])
    to_checks = np.array([reduce(np.kron, lagrange(order, check)) for check in checks]).T
    return (
        np.vstack([lattice([nodes] * dimension), checks]),
        reduce(np.kron, [weights] * dimension),
        to_checks,
    )


def _first_panels(kernel: Kernel, lower: np.ndarray, upper: np.ndarray, mesh: Mesh) -> _Panels:
    """The mesh's cells within the limits, cut at x = t, where most kernels have their peak or their kink."""
    count, dimension = lower.shape
    row, low, width = np.arange(count), np.empty((count, 0)), np.empty((count, 0))
    for axis, edges in enumerate(mesh.edges):
        first, last = lower[:, [axis]], upper[:, [axis]]
        own = kernel.t[:, [axis]] if kernel.t.shape[1] >= dimension else first
        cuts, near = np.tile(edges, (count, 1)), _SLIVER * np.diff(edges).min()
        cuts = np.column_stack([np.where(np.abs(cuts - own) < near, own, cuts), own])
        for limit in (first, last):
            cuts = np.where(np.abs(cuts - limit) < near, limit, cuts)
        cuts = np.sort(np.hstack([first, cuts.clip(first, last), last]))[row]
        which, piece = np.nonzero(np.diff(cuts))
        row, low = row[which], np.column_stack([low[which], cuts[which, piece]])
        width = np.column_stack([width[which], cuts[which, piece + 1] - cuts[which, piece]])
    return _Panels(row, low, width)


def _searched(kernel: Kernel, panels: _Panels, unit: np.ndarray) -> _Panels:
    """A kernel that is zero at every node may be narrow enough to hide between them, so it gets more."""
    found = []
    for _ in range(7):
        seen = (kernel.at(panels.row, panels.places(unit)) != 0).any(axis=1)
        hidden = ~np.isin(panels.row, panels.row[seen])
        found.append(panels.take(~hidden))
        panels = panels.take(hidden).halved()
        if not hidden.any():
            break
    parts = [(item.row, item.low, item.width) for item in (*found, panels)]
    return _Panels(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def _witnessed(
    panels: _Panels, unit: np.ndarray, values: np.ndarray, witness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A spike that one node hit may slip between the nodes of the halves, so its place and height are kept.

    Gives the height of any that is lost, (P,), and the place and value to remember next, (P, d + 1).
    """
    level, place = values.mean(axis=1), witness[:, :-1]
    deviation = np.abs(values - level[:, None])
    inside = ((panels.low <= place) & (place <= panels.low + panels.width)).all(axis=1)
    height = np.abs(witness[:, -1] - level)
    lost = inside & (height > 4 * deviation.max(axis=1))
    node = deviation.argmax(axis=1)
    own = np.column_stack([panels.low + panels.width * unit[node], values[np.arange(len(node)), node]])
    return np.where(lost, height, 0.0), np.where(lost[:, None], witness, own)


def _singular(kernel: Kernel, panels: _Panels, masses: np.ndarray) -> np.ndarray:
    """The masses of the smallest panels, with ∫c·rᵖ in their place where K grows so towards one end."""
    for end, steps in ((0.0, [1, 1 / 2, 1 / 4]), (1.0, [0, 1 / 2, 3 / 4])):
        places = panels.places(np.array(steps)[:, None])
        values = kernel.at(panels.row, places)
        with np.errstate(all="ignore"):
            distance = np.abs(places[..., 0] - (panels.low + end * panels.width))
            first, power = (np.diff(np.log(np.abs(values))) / np.diff(np.log(distance))).T
            obeys = (np.abs(first - power) < 1e-3) & (power < -0.01)
        for k in np.flatnonzero(obeys & (power < -0.999))[:1]:
            raise DataError(
                "The integral diverges at "
                f"{kernel.where(panels.row[k], panels.low[k] + end * panels.width[k])}, where the kernel "
                f"grows like the power {power[k]:.3g} of the distance. Only powers above -1 can be "
                "integrated. Check the kernel and the limits."
            )
        whole = values[obeys, 0] * distance[obeys, 0] / (1 + power[obeys])
        masses[obeys] = whole[:, None] / masses.shape[1]
    return masses


def _refuse_undefined(
    kernel: Kernel, panels: _Panels, unit: np.ndarray, faulty: np.ndarray, values: np.ndarray
) -> None:
    for k, node in np.argwhere(faulty)[:1]:
        raise DataError(
            f"{kernel.where(panels.row[k], panels.places(unit)[k, node])} is {values[k, node]}. Give lower= "
            "and upper= to keep the integral where the kernel is defined, or return 0 elsewhere."
        )
