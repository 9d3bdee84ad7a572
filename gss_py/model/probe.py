"""Looks in the residuals for structure finer than the current basis.

A basis too coarse for a fast wave sees only noise, gives θ ≈ 0, and would never be told to grow. So the
residuals are binned by the ranks of a subspace's variables and cosine-transformed. Mallows' Cp,
Σ(z² − 2) over the cosines in order of frequency, then says how many functions would be worth fitting.
"""

from functools import reduce
from math import prod

import numpy as np
from scipy.fft import dctn

from gss_py.data import Rows
from gss_py.model.design import Design
from gss_py.spaces.products import Subspace

# Noise alone reaches this gain in Cp in about 1% of probes.
_CONVINCING = 9.0
_MOST_CELLS = 4096


class Probe:
    def __init__(self, design: Design, rows: Rows) -> None:
        self._at = design.locations(rows)
        self._root_weights = np.ones(len(rows)) if rows.weights is None else np.sqrt(rows.weights)
        self._ranks: dict[tuple[int, int], tuple[np.ndarray, int]] = {}

    def worthwhile(self, subspace: Subspace, residuals: np.ndarray, fitted: int) -> int:
        """How many functions the whitened `residuals` call for, or 0 if the `fitted` ones will do."""
        at, loading = self._at, self._root_weights
        axes: list[tuple[int, int]] = []
        factors: list[int] = []
        for part in subspace:
            if not part.penalised:
                loading = loading * at.null(part.margin, {})[:, 0]
            elif at.penalised(part.margin).levels:
                factors.append(part.margin)
            else:
                axes += [(part.margin, axis) for axis in range(at.points[part.margin].shape[1])]
        cell = np.zeros(at.size, dtype=np.intp)
        frequencies: list[np.ndarray] = []
        for margin in factors:
            frequencies.append(np.ones(at.penalised(margin).levels))
            cell = cell * len(frequencies[-1]) + at.points[margin][:, 0].astype(np.intp)
        room = min(_MOST_CELLS, at.size // 2) / prod(map(len, frequencies))
        if not axes or room < 2 ** len(axes):
            return 0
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
        beyond = scores[np.argsort(frequency.ravel(), kind="stable")][fitted:]
        gain = np.cumsum(beyond**2 - 2)
        return fitted + int(gain.argmax()) + 1 if len(gain) and gain.max() > _CONVINCING else 0

    def _rank(self, margin: int, axis: int) -> tuple[np.ndarray, int]:
        if (margin, axis) not in self._ranks:
            distinct, rank = np.unique(self._at.points[margin][:, axis], return_inverse=True)
            self._ranks[margin, axis] = rank, len(distinct)
        return self._ranks[margin, axis]
