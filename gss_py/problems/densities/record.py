"""All that is kept of an estimated density."""

from dataclasses import dataclass

from gss_py.data import Scale
from gss_py.notes import Note
from gss_py.problems.densities.areas import AreaSpline
from gss_py.problems.densities.log_spline import LogSpline
from gss_py.storage import require, storable


@storable("density")
@dataclass(frozen=True, eq=False)
class DensityRecord:
    """`names` and `scales` follow the shape's axes. `call` repeats the estimate."""

    shape: LogSpline | AreaSpline
    names: tuple[str, ...]
    scales: tuple[Scale, ...]
    call: str
    notes: tuple[Note, ...] = ()
    dropped: int = 0
    from_histogram: bool = False

    def check(self) -> None:
        require(len(self.names) == len(self.scales) == len(self.shape.axes), "its variables do not match")
