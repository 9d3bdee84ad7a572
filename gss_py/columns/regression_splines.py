"""The margins of bs(), cr() and cc(). formulaic places the knots and defines the columns."""

from dataclasses import replace
from typing import Any

import numpy as np

from gss_py.data import Scale
from gss_py.errors import DataError, FormulaError
from gss_py.formula import Parametric
from gss_py.spaces.regression_spline import RegressionSpline


def regression_spline(
    spec: Parametric, x: np.ndarray, scale: Scale, whole: bool
) -> tuple[RegressionSpline, tuple[str, ...]]:
    """With the columns' names. If they add up to a constant, the first is left out unless wanted `whole`."""
    from formulaic.transforms import TRANSFORMS

    name = spec.variable.text
    options: dict[str, Any] = {**spec.options, "extrapolation": "extend"}
    state: dict[str, Any] = {}
    if spec.transform != "bs" and not options.keys() & {"df", "knots"}:
        raise FormulaError(
            f"{spec.label} needs its size. Write {spec.transform}({name}, df=6), or give knots=."
        )
    options |= {end: scale.encode(options[end]) for end in ("lower_bound", "upper_bound") if end in options}
    if "knots" in options:
        options["knots"] = sorted(map(scale.encode, options["knots"]))
    low, high = options.get("lower_bound", x.min()), options.get("upper_bound", x.max())
    if low >= high or not all(low < knot < high for knot in options.get("knots", ())):
        first, last = scale.decode(np.array([low, high]))
        raise DataError(
            f"{spec.label} runs from {first} to {last}. Put its knots in between, and the lower first."
        )

    def columns(at: np.ndarray) -> dict[int, np.ndarray]:
        return dict(TRANSFORMS[str(spec.transform)](at, **options, _state=state))

    try:
        # Sorted, since the rounding of a centring constraint could otherwise turn the columns.
        fields = list(columns(np.sort(x)))
    except ValueError as error:
        raise DataError(
            f"{spec.label} cannot be built. {str(error).rstrip('.')}. Change df or the knots."
        ) from None
    margin = RegressionSpline.through(
        lambda at: np.column_stack(list(columns(at).values())),
        np.array(state["knots"]),
        options.get("degree", 3),
        spec.transform == "cc",
    )
    first = int(spec.spans_constant and not whole)
    if len(fields) <= first or np.linalg.matrix_rank(margin.null(np.unique(x)[:, None], (0,))) < len(fields):
        raise DataError(
            f"The {len(np.unique(x)):,} distinct values of {name} do not determine the {len(fields)} columns "
            f"of {spec.label}, as when knots fall on one tied value. Change df or the knots, or write "
            f"s({name})."
        )
    margin = replace(margin, coefficients=np.ascontiguousarray(margin.coefficients[:, :, first:]))
    return margin, tuple(f"{spec.label}[{field}]" for field in fields[first:])
