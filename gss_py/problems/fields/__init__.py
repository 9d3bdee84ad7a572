"""Winds, currents and other tangent fields on a sphere (Wahba 2.3).

`reading` checks the stations, and `solver` finds the kernel, the basis and the smoothing. The `record` of
that gives every quantity, and is shown by `result`, `words` and `figures`. The kernel is `spaces.potentials`.
"""

from gss_py.problems.fields.estimation import vector_field
from gss_py.problems.fields.result import VectorField

__all__ = ["VectorField", "vector_field"]
