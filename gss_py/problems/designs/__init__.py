"""Optimal quadrature and experimental design (Wahba 12.2).

`setting` reads a formula or a fit as a `belief` about the function, over a `region` that `domain` works out.
`planning` has `search` choose the points that best serve the `targets`, and puts their worth in a `record`,
which is shown by `result`, `words` and `figures`.
"""

from gss_py.problems.designs.planning import design
from gss_py.problems.designs.result import SamplingPlan

__all__ = ["SamplingPlan", "design"]
