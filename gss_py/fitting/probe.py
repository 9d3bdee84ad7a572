"""Looks in the residuals for structure finer than the current basis.

A basis too coarse for a fast wave sees only noise, gives θ ≈ 0, and would never be told to grow. So the
residuals are binned by the ranks of a subspace's variables and cosine-transformed. Mallows' Cp,
Σ(z² − 2) over the cosines in order of frequency, then says how many functions would be worth fitting.

Cp trusts the noise to be independent. Correlated noise, or noise that rows with one value share, shows at
every frequency, whereas a signal comes to an end. So Cp is taken a second time, with no less noise than the
finer half of the cosines show, which is how much neighbouring blocks of rows differ.

Cosines suit a box. Scattered sites, and kernels whose eigenfunctions are not in order of frequency, get a
second look: whether the residuals at neighbouring sites are alike.
"""

from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.fft import dctn
from scipy.spatial import KDTree

from gss_py.columns.design import Design
from gss_py.columns.sampling import spread
from gss_py.data import Rows
from gss_py.spaces.margin import distinct_rows
from gss_py.spaces.products import Subspace
from gss_py.spaces.sections import Sectioned

# Noise alone reaches this gain in Cp in about 1% of probes.
_CONVINCING = 9.0
_MOST_CELLS = 4096
# A signal must end within this share of the cosines. A random walk fades as 1/f², so over the octave after
# Cp stops it keeps half of the noise's variance or more, and it gains little for each function. A signal must
# keep less than this, or gain more than this.
_LATEST_END, _LINGERING, _STRONG = 1 / 3, 0.2, 8.0
# In standard errors. Smoothing makes neighbours' residuals differ, so noise seldom comes near it.
_ALIKE = 3.0
_NEIGHBOURS, _NEIGHBOUR_ROWS = 3, 20_000


class Detail(NamedTuple):
    """What the residuals hold beyond a subspace's basis.

    Cp would fit `functions` in all, or 0 if the present ones will do, and so save `excess` degrees of
    freedom's worth of squared error. The second Cp would fit `lasting` ones, and save `gain`. They may yet be
    correlated noise, unless the detail `ends`.
    """

    functions: int = 0
    excess: float = 0.0
    lasting: int = 0
    gain: float = 0.0
    ends: bool = False


class Probe:
    def __init__(self, design: Design, rows: Rows, looks: int = 1) -> None:
        """The bar is raised so that so many `looks` together raise no more false alarms than one."""
        # The chance that noise gains g falls as exp(−0.4g).
        self._convincing = _CONVINCING + np.log(looks) / 0.4
        self._at = design.locations(rows)
        self._root_weights = np.ones(len(rows)) if rows.weights is None else np.sqrt(rows.weights)
        self._ranks: dict[tuple[int, int], tuple[np.ndarray, int]] = {}

    def detail(self, subspace: Subspace, residuals: np.ndarray, fitted: int) -> Detail:
        """That of the whitened `residuals`, beyond so many `fitted` functions."""
        loading = self._root_weights
        for part in subspace:
            if not part.penalised:
                loading = loading * self._at.null(part.margin, {})[:, 0]
        penalised = [part.margin for part in subspace if part.penalised]
        squares = self._cosines(penalised, loading, residuals) ** 2
        functions, excess = self._by_cp(squares, fitted)
        if not functions:
            alike = len(penalised) == 1 and self._neighbours_agree(penalised[0], loading, residuals)
            return Detail(2 * fitted, np.inf) if alike else Detail()
        squares /= max(squares[len(squares) // 2 :].mean(), 1.0)
        lasting, gain = self._by_cp(squares, fitted)
        if not 0 < lasting <= _LATEST_END * len(squares):
            return Detail(functions, excess, lasting, gain)
        lingering = squares[lasting : 2 * lasting].mean() - squares[len(squares) // 2 :].mean()
        return Detail(
            functions, excess, lasting, gain, bool(lingering < _LINGERING or gain > _STRONG * lasting)
        )

    def _by_cp(self, squares: np.ndarray, fitted: int) -> tuple[int, float]:
        """The best number of functions and their gain, or zeros if noise could explain that."""
        gain = np.cumsum(squares[fitted:] - 2)
        if gain.max(initial=0.0) <= self._convincing:
            return 0, 0.0
        return int(fitted + gain.argmax() + 1), float(gain.max())

    def _neighbours_agree(self, which: int, loading: np.ndarray, residuals: np.ndarray) -> bool:
        margin = self._at.margins[which]
        if not isinstance(margin, Sectioned):
            return False
        chosen = np.flatnonzero(loading)
        chosen = chosen[spread(len(chosen), _NEIGHBOUR_ROWS)]
        sites, site = distinct_rows(margin.wrapped(self._at.points[which][chosen]))
        if len(sites) <= _NEIGHBOURS:
            return False
        scores = (loading * residuals)[chosen]
        totals, places = np.bincount(site, scores), margin.embed(sites)
        near = KDTree(places).query(places, _NEIGHBOURS + 1)[1]
        pairs = np.column_stack([np.repeat(np.arange(len(sites)), _NEIGHBOURS + 1), near.ravel()])
        first, second = distinct_rows(np.sort(pairs, axis=1))[0].T
        products = totals[first] * totals[second]
        # Rows at one site are neighbours too, but no row is its own.
        own = first == second
        products[own] = (products[own] - np.bincount(site, scores * scores)[first[own]]) / 2
        return bool(products.sum() > _ALIKE * np.linalg.norm(products))

    def _cosines(self, penalised: list[int], loading: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Their scores in order of frequency, with the variance 1 under even and independent noise."""
        at = self._at
        axes: list[tuple[int, int]] = []
        factors: list[int] = []
        for margin in penalised:
            if at.penalised(margin).levels:
                factors.append(margin)
            else:
                axes += [(margin, axis) for axis in range(at.points[margin].shape[1])]
        cell = np.zeros(at.size, dtype=np.intp)
        frequencies: list[np.ndarray] = []
        for margin in factors:
            frequencies.append(np.ones(at.penalised(margin).levels))
            cell = cell * len(frequencies[-1]) + at.points[margin][:, 0].astype(np.intp)
        room = min(_MOST_CELLS, at.size // 2) / prod(map(len, frequencies))
        if not axes or room < 2 ** len(axes):
            return np.empty(0)
        for axis in axes:
            rank, distinct = self._rank(*axis)
            bins = min(int(room ** (1 / len(axes))), distinct)
            frequencies.append(np.arange(bins) + 0.5)
            cell = cell * bins + rank * bins // distinct
        frequency = reduce(np.multiply.outer, frequencies)
        total = np.bincount(cell, loading * residuals, frequency.size)
        weight = np.bincount(cell, loading * loading, frequency.size)
        standard = total / np.sqrt(np.maximum(weight, 1e-300) * (residuals @ residuals / at.size) + 1e-300)
        scores = dctn(standard.reshape(frequency.shape), norm="ortho").ravel()
        return scores[np.argsort(frequency.ravel(), kind="stable")]

    def _rank(self, margin: int, axis: int) -> tuple[np.ndarray, int]:
        if (margin, axis) not in self._ranks:
            points = self._at.penalised(margin).wrapped(self._at.points[margin])
            distinct, rank = np.unique(points[:, axis], return_inverse=True)
            self._ranks[margin, axis] = rank, len(distinct)
        return self._ranks[margin, axis]
