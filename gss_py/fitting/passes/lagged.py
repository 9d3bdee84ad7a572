"""The working rows reduced so that they can be whitened under any ρ and any variances.

Rows that share a source and a lag are whitened alike. So one pass reduces each such group, with every row
beside its predecessor.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from gss_py.columns.base import Columns
from gss_py.columns.sampling import chunks
from gss_py.data import Rows
from gss_py.data.structure import SOURCE
from gss_py.engine.problem import joined_roots, triangle
from gss_py.engine.scatter import root_of
from gss_py.engine.threads import side_by_side
from gss_py.likelihoods import Expansion
from gss_py.likelihoods.covariance import Errors


@dataclass(frozen=True, eq=False)
class Lagged:
    """Few rows with the cross-products of each group: `own` and `earlier` are (r, M + p + 1).

    They have all their digits if they came `by_qr`.
    """

    columns: Columns
    own: np.ndarray
    earlier: np.ndarray
    lags: np.ndarray
    sources: np.ndarray
    by_qr: bool = True

    @classmethod
    def of(
        cls,
        columns: Columns,
        rows: Rows,
        expansion: Expansion,
        errors: Errors,
        links: tuple[np.ndarray, np.ndarray],
        by_qr: bool,
    ) -> "Lagged":
        """`links` are each row's predecessor and lag."""
        (earlier, lags), width = links, columns.width + 1
        sources = rows.structure.get(SOURCE, np.zeros(len(rows))).astype(np.intp)
        kept = (
            columns.whitened(rows, expansion) if errors.is_given or len(columns.chunks(rows)) == 1 else None
        )
        if errors.is_given:
            assert kept is not None
            own = triangle(
                errors.whitening(replace(rows, weights=None))(kept.__getitem__, np.arange(len(rows)))
            )
            return cls(columns, own, own, lags[: len(own)], sources[: len(own)])

        def paired(chosen: np.ndarray) -> np.ndarray:
            """Each row less the earlier, beside that one, lest a high ρ cancel their digits."""
            both = [chosen] if errors.ar1 is None else [chosen, earlier[chosen]]
            own, *before = (
                columns.whitened(rows.take(p), expansion.take(p)) if kept is None else kept[p] for p in both
            )
            return np.hstack([own - before[0], *before]) if before else own

        def reduced(members: np.ndarray) -> np.ndarray:
            pieces = [members[part] for part in chunks(len(members), 2 * width)]
            if by_qr:
                return reduce(joined_roots, side_by_side(lambda piece: triangle(paired(piece)), pieces))
            return root_of(
                reduce(np.add, side_by_side(lambda piece: (pair := paired(piece)).T @ pair, pieces))
            )

        group = np.unique(lags, return_inverse=True)[1] * (sources.max() + 1) + sources
        crowded = np.flatnonzero(np.bincount(group) > 3 * width)
        loose = np.flatnonzero(~np.isin(group, crowded))
        parts, owners = [paired(loose)] if len(loose) else [], [loose]
        for members in (np.flatnonzero(group == which) for which in crowded):
            parts.append(reduced(members))
            owners.append(members[: len(parts[-1])])
        matrix, owner = np.vstack(parts), np.concatenate(owners)
        own, before = matrix[:, :width], matrix[:, -width:]
        own = own if errors.ar1 is None else own + before
        return cls(columns, own, before, lags[owner], sources[owner], by_qr or not len(crowded))

    def whitened(self, errors: Errors) -> np.ndarray:
        carried = errors.carried(self.lags)[:, None]
        variances = 1.0 if errors.variances is None else errors.variances[self.sources, None]
        moved = self.own - carried * self.earlier if errors.ar1 else self.own
        return moved / np.sqrt((1 - carried**2) * variances)
