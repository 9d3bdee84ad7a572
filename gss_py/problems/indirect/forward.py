"""The user's forward model, called safely, and its derivatives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gss_py.errors import DataError, FitError, listing
from gss_py.problems.indirect.observations import Observations

# The relative step of a central difference, at first. It must change the output by a share within these.
_STEP, _LEAST_CHANGE, _MOST_CHANGE = 1e-4, 1e-8, 1e-2
# A model with an iterative solver has noise of its own, so steps this much longer are tried too.
_LONGER, _AGREEMENT = (4, 16, 64, 256, 1024), 1e-5
_MISMATCH = 0.02


class Undefined(FitError):
    """The forward model has no value here."""


@dataclass(frozen=True, eq=False)
class Forward:
    """N(u), where u holds the function's values and then the parameters with these `names`."""

    function: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    names: tuple[str, ...]
    observations: Observations

    def __call__(self, point: np.ndarray) -> np.ndarray:
        """The predictions of the observations that are kept."""
        given, shape = self._call("forward", self.function, point), self.observations.shape
        output = _real("forward", given)
        if np.squeeze(output).shape not in (tuple(k for k in shape if k > 1), (int(np.prod(shape)),)):
            raise DataError(
                f"forward gives shape {output.shape}, and y has {shape}. It must predict each value of y."
            )
        output = output.ravel()[self.observations.kept]
        for k in np.flatnonzero(~(np.abs(output) < 1e100))[:1]:
            raise Undefined(f"forward gives {output[k]:g} at position {self.observations.kept[k]}")
        return output

    def tried(self, point: np.ndarray) -> np.ndarray | None:
        try:
            return self(point)
        except Undefined:
            return None

    def slopes(
        self, point: np.ndarray, output: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """∂N along each of `columns`, which are changes of the function's values; and by each parameter."""
        by_values, by_parameters = (None, None) if self.jacobian is None else self._supplied(point)
        count = len(columns)
        if by_parameters is None:
            by_parameters = np.empty((len(output), len(self.names)))
            for k, unit in enumerate(np.eye(len(self.names), len(point), count)):
                by_parameters[:, k] = self._calibrated(point, output, unit)[1]
        if by_values is not None:
            return by_values @ columns, by_parameters
        # Orthogonal directions are no more than the values or the columns, and none is nearly a repeat.
        axes, coordinates = np.linalg.qr(columns)
        reach = np.abs(axes).max(axis=0)
        directions = np.pad((axes / reach).T, ((0, 0), (0, len(self.names))))
        mixed = directions[np.unique(np.array([0, 0.1, 0.5]) * len(directions) // 1).astype(int)].sum(axis=0)
        step = self._calibrated(point, output, mixed / np.abs(mixed).max())[0]
        changes = np.column_stack([self._difference(point, output, own, step) for own in directions])
        return changes * reach @ coordinates, by_parameters

    def refuse_wrong_jacobian(self, point: np.ndarray, output: np.ndarray) -> None:
        """Compare it with differences, along one uneven change of the values and for each parameter."""
        if self.jacobian is None:
            return
        count, (by_values, by_parameters) = len(point) - len(self.names), self._supplied(point)
        change = 0.6 + 0.4 * np.sin(np.linspace(0, 5, count))
        trials = {"the function": (np.pad(change, (0, len(self.names))), by_values @ change)}
        if by_parameters is not None:
            units = np.eye(len(self.names), len(point), count)
            trials |= dict(zip(self.names, zip(units, by_parameters.T, strict=True), strict=True))
        for name, (direction, claimed) in trials.items():
            step, found = self._calibrated(point, output, direction)
            doubt = np.linalg.norm(found - self._difference(point, output, direction, step / 3))
            doubt += 1e-13 * np.linalg.norm(output) / step
            gap, size = np.linalg.norm(found - claimed), max(np.linalg.norm(found), np.linalg.norm(claimed))
            if gap > _MISMATCH * size + 10 * doubt:
                raise FitError(
                    f"jacobian does not match forward: at the start, its derivative with respect to {name} "
                    f"differs from a finite difference by {gap / size:.0%}. Correct it, or leave it out."
                )

    def _call(self, name: str, function: Callable[..., Any], point: np.ndarray) -> Any:
        count = len(point) - len(self.names)
        try:
            with np.errstate(all="ignore"):
                return function(point[:count].copy(), **dict(zip(self.names, point[count:], strict=True)))
        except Exception as error:
            raise Undefined(f"{name} raised {error!r}") from error

    def _supplied(self, point: np.ndarray) -> tuple[Any, np.ndarray | None]:
        assert self.jacobian is not None
        try:
            given = self._call("jacobian", self.jacobian, point)
        except Undefined as error:
            raise FitError(
                f"{error} where forward has a value. Correct it, or leave it out."
            ) from error.__cause__
        by_values, by_parameters = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
        by_values = self._checked(by_values, len(point) - len(self.names), "the function's values")
        if by_parameters is None:
            return by_values, None
        if isinstance(by_parameters, Mapping):
            if set(by_parameters) != set(self.names):
                raise DataError(
                    f"jacobian has derivatives for {listing(by_parameters) or 'no parameter'}, but the "
                    f"parameters are {listing(self.names) or 'none'}."
                )
            columns = [_real("jacobian", by_parameters[name]).ravel() for name in self.names]
            total = self.observations.dropped.total
            by_parameters = (
                np.transpose([own.repeat(total) if own.size == 1 else own for own in columns])
                if all(own.size in (1, total) for own in columns)
                else np.empty(0)
            )
        return by_values, self._checked(by_parameters, len(self.names), "the parameters").toarray()

    def _checked(self, given: Any, width: int, subject: str) -> sparse.csr_array:
        """A flat array is the diagonal, or the only column."""
        shape = self.observations.dropped.total, width
        if not sparse.issparse(given):
            given = _real("jacobian", given)
            if given.shape == (shape[0],) and width in (1, shape[0]):
                given = given[:, None] if width == 1 else sparse.diags_array(given)
            elif given.shape == (*self.observations.shape, width):
                given = given.reshape(shape)
        if given.shape != shape:
            raise DataError(
                f"jacobian gives shape {given.shape} for {subject}, where {shape} is needed: a row for each "
                "value of y."
            )
        matrix = sparse.csr_array(given)[self.observations.kept]
        if not np.isfinite(matrix.data).all():
            raise FitError(
                f"jacobian is not finite for {subject} where forward has a value. Correct it, leave it out, "
                "or keep the function away from such values with bounds=."
            )
        return matrix

    def _calibrated(
        self, point: np.ndarray, output: np.ndarray, direction: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The step, and the slope with it, that agrees best with the next shorter one.

        Too short a step shows the model's noise, and too long a one its curvature.
        """
        step, slope = self._scaled(point, output, direction)
        best, least = (step, slope), np.inf
        for length in step * np.array(_LONGER):
            ahead, behind = (self.tried(point + sign * length * direction) for sign in (1, -1))
            if ahead is None or behind is None:
                break
            longer = (ahead - behind) / (2 * length)
            gap = float(np.linalg.norm(longer - slope) / (np.linalg.norm(slope) or 1.0))
            if gap < least:
                best, least = (length, longer), gap
            if gap < 1e-3 * _AGREEMENT or gap > 100 * least or (gap > least and least < _AGREEMENT):
                break
            slope = longer
        return best

    def _scaled(
        self, point: np.ndarray, output: np.ndarray, direction: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """A step that suits the units, which a value at or near zero does not tell; and the slope with it."""
        step = _STEP * (np.abs(point[direction != 0]).max() or 1.0)
        scale = max(np.linalg.norm(output), np.linalg.norm(self.observations.rows.y)) or 1.0
        first = step, self._difference(point, output, direction, step)
        slope, longest = first[1], max(step, 1e-6 * scale, _STEP) * 1e3
        for _ in range(12):
            change = step * np.linalg.norm(slope) / scale
            if _LEAST_CHANGE <= change <= _MOST_CHANGE:
                return step, slope
            step *= 1e-2 if change > _MOST_CHANGE else 1e3
            if step > longest:
                break
            try:
                slope = self._difference(point, output, direction, step)
            except Undefined:
                break
        return first

    def _difference(
        self, point: np.ndarray, output: np.ndarray, direction: np.ndarray, step: float
    ) -> np.ndarray:
        """Central if possible. At the edge of the model's domain, from one side."""
        for length in (step, step / 100):
            ahead, behind = (self.tried(point + sign * length * direction) for sign in (1, -1))
            if ahead is not None and behind is not None:
                return (ahead - behind) / (2 * length)
        if ahead is not None or behind is not None:
            return ((output if ahead is None else ahead) - (output if behind is None else behind)) / length
        # Against a bound, a direction with both signs fails either way, but its two parts do not.
        for sign in (1, -1):
            try:
                up, down = (self(point + sign * length * part.clip(0)) for part in (direction, -direction))
            except Undefined as error:
                failure = error
            else:
                return sign * (up - down) / length
        raise Undefined(
            f"{failure}, and it has no value on the other side of the present estimate either, so it cannot "
            "be differentiated. Give jacobian=, or keep the function inside the model's domain with bounds=."
        ) from failure.__cause__


def _real(name: str, given: Any) -> np.ndarray:
    """A copy in floats, with NaN for what is masked or complex."""
    if type(given) is np.ndarray and given.dtype == float:
        return given.copy()
    try:
        values = np.ma.filled(np.ma.asarray(given).astype(complex), np.nan)
    except (TypeError, ValueError):
        values = None
    if values is None or given is None:
        raise DataError(f"{name} must return an array of numbers, not {given!r:.60}.")
    return np.where(values.imag == 0, values.real, np.nan)
