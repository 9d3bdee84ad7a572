"""The sizes at which one way of computing gives way to a cheaper one.

Each trades time or memory against an error that is small beside a standard error, or none. They count rows,
columns, cells (rows × columns) and operations, never seconds, so that answers do not depend on the machine.
"""

from dataclasses import dataclass
from typing import ClassVar


@dataclass(frozen=True)
class Budget:
    # The exact solver: the most rows and kernel cells, and the rows up to which it replaces a capped basis.
    exact_rows: int = 5000
    exact_cells: int = 100_000_000
    fallback_rows: int = 2000
    exact_constrained_rows: int = 600

    # The low-rank basis: the most features in one subspace.
    features: int = 1536
    # Multiplies the error that truncation may cause, for fits that only rank candidates.
    coarseness: float = 1.0
    # At normal effort, the multiplications that a search on one basis may cost: in all, and more for each
    # row. Detail that pays may cost `paying_ratio` times as much.
    basis_operations: float = 2e9
    row_operations: float = 2500.0
    paying_ratio: float = 16.0
    # Up to `few_rows` the basis is planned on every row, with a finer tolerance. Beyond `many_rows` a pass
    # costs more than a search, so a pilot is thorough and a basis has little room to spare.
    few_rows: int = 2000
    many_rows: int = 20_000
    # The least and the most rows of the pilot fit, and of the probe for finer structure.
    pilot_rows: tuple[int, int] = 1500, 20_000
    probe_rows: tuple[int, int] = 8192, 200_000
    # Beyond `few_rows`, the rows that give the planner its moments.
    moment_rows: int = 1000
    # Beyond twice this many rows, the design is laid out on a sample of this size.
    planning_rows: int = 100_000
    # For the range of a Matérn kernel: the rows that choose it, and those up to which they fit exactly.
    range_rows: int = 4000
    exact_range_rows: int = 400

    # A periodogram is averaged down to so many rows, far more than the finest basis can tell apart.
    spectrum_rows: int = 8192

    # A single s(x): the Kalman smoother takes over beyond this rank, on fewer than so many rows.
    curve_rank: int = 480
    curve_rows: int = 600_000
    dense_curve_rows: int = 500

    # Random effects are eliminated beyond so many, or so many cells of their columns. Their cross-products
    # with themselves and with the other columns may then have `effect_cells`.
    dense_effects: int = 300
    dense_effect_cells: int = 3_000_000
    effect_cells: int = 120_000_000

    # Passes: the cells of [T Z] that are kept between them, and that cross-validation may hold.
    kept_cells: int = 12_000_000
    validation_cells: int = 60_000_000
    # On more rows than this, PIRLS stops at a tenth of a standard error and not at rounding.
    precise_rows: int = 8000
    # The same for Newton's steps in θ, which stop at a hundredth of one. The engine is given no budget.
    precise_search_rows: ClassVar[int] = 5000
    # On more rows than this, irregular AR(1) lags are rounded to 1%, to fall into few groups.
    exact_lag_rows: int = 50_000
    # The rows that give a likelihood's own parameter, and the Laplace correction.
    shape_rows: int = 20_000
    laplace_rows: int = 3000
    # Beyond this many event times × columns, a hazard's part in the information is worked out on fewer times.
    baseline_cells: int = 2_000_000

    # A sketch has so many rows for each column, and at least so many. It is used where the data have
    # `sketch_ratio` times as many, and where its passes cost under `sketch_cost` times a plain one.
    sketch_rows_per_column: int = 32
    sketch_rows: int = 16_000
    sketch_ratio: float = 3.0
    sketch_cost: float = 1.0

    # Averages of predictions: the most rows, and the cells of [T Z] that give their standard errors.
    averaged_rows: int = 250_000
    averaged_cells: int = 20_000_000

    # The most rows on which a family is refitted: under a null hypothesis, and for each simulated data set.
    null_refit_rows: int = 50_000
    simulated_rows: int = 5000
    # The rows that robust tests keep in full. The others are summed up in one pass.
    flipped_rows: int = 3000
