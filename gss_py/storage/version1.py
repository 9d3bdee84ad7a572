"""The frozen reader of format version 1: its JSON and arrays, rewritten as those of version 2.

Version 1 held the reduced problem and θ, which were solved again on loading. `version1_solver` does that as
the release did. Neither module knows the package's classes, and neither should change. A key that version 2
gains takes its default here, which is therefore what version 1 meant.
"""

from typing import Any

import numpy as np

from gss_py.storage import version1_solver as solver
from gss_py.storage.damage import require
from gss_py.storage.versions import Document

Plain = dict[str, Any]

_GAUSSIAN = {"name": "gaussian", "link": "identity", "scale": None, "shape": None, "power": 1.0}
# Under separation version 1 drew responses towards their mean. This share of an event stands in for that.
_BARRIER_EVENTS = 0.1
# Notes had no codes. Each of these is known by a phrase.
_CODES = {
    "Quadrature is in error": "quadrature_error",
    "Under the constraints the residuals come down": "sigma_out_of_reach",
    "No smoothing brings the residuals down": "sigma_out_of_reach",
    "Degrees of freedom jump as constraints": "df_missed",
    "has no constrained form": "criterion_replaced",
    "The data speak against the constraints": "constraints_contradicted",
    "Shapes are those of the terms": "shape_reversed",
    "Some constraints lie outside the domain": "constraints_outside_domain",
    "but predictions need not be": "shape_of_a_part",
    "The unpenalised terms fit": "exact_response",
    "Finer detail of": "detail_left_out",
    "reached the largest rank allowed": "largest_rank",
    "distinct values, so": "term_simplified",
    "of a full turn, so with m=": "narrow_arc",
    "treats its axes alike": "uneven_axes",
    "was read as days, since": "period_in_days",
    "The search did not settle": "not_converged",
    "The search did not converge": "not_converged",
    "The search for the smoothing": "not_converged",
    "spectrum did not settle": "not_converged",
    "A smoothing that predicts the observations well": "sensitive_to_smoothing",
    "The design reaches beyond the domain": "design_beyond_domain",
    "Only an even spread of": "candidates_thinned",
    "Exact observations leave so little variance": "variance_lost_in_rounding",
    "The fit shrank the smooth part of": "smooth_part_ignored",
    "finer detail than a design can follow": "variance_overstated",
    "The periodogram of": "spectral_line",
    "Power leaks from the strong frequencies": "leakage",
    "far more than rounding explains": "point_mass",
    "though they do not look rounded": "copied_values",
    "has detail finer than the grid": "finer_than_grid",
    "The counts are not whole numbers. They were smoothed": "fractional_counts",
    "A rigid rotation fits the field exactly": "exact_response",
    "The basis reached its limit of": "largest_rank",
    "The field all but interpolates": "near_interpolation",
    "The kernel is zero at every place tried": "kernel_unseen",
    "λ is close to zero, and sigma and se": "near_interpolation",
    "may be too small: a smoother fit gives": "sigma_too_small",
    "λ went to zero for": "no_noise",
    "too close for the spline to resolve": "crowded_values",
    "High concurvity:": "concurvity",
    "High leverage at": "high_leverage",
    "Residuals of consecutive rows are correlated": "autocorrelation",
    "The spread of the residuals changes with": "uneven_spread",
    "jumps from one value of": "jagged_curve",
    "the errors wander like a random walk": "random_walk",
    "was estimated as almost zero": "zero_variance",
    "That is what overdispersion looks like": "overdispersion",
    "Overdispersion:": "overdispersion",
    "is not a whole number of events in": "not_counts",
    "Perfect separation:": "separation",
    "so the data cannot say how near zero its mean is": "separation",
    "may have smoothed too little, so that": "undersmoothed",
}


def converted(document: Document, arrays: list[np.ndarray]) -> tuple[Document, list[np.ndarray]]:
    rewriter = _Rewriter(arrays)
    for entry in document["objects"]:
        rewriter.take(entry["class"], entry["fields"])
    if "record" not in document:
        lone = {"formulas": [document["formula"]], "functions": [], "samples": [document.get("sample")]}
        document = {**lone, "record": document["model"]}
    models = [{"object": k} for k, entry in enumerate(rewriter.objects) if entry["kind"] == "model"]
    record = rewriter.renumbered(document["record"])
    samples = [list(pair) for pair in zip(models, rewriter.renumbered(document["samples"]), strict=True)]
    kept = {key: document[key] for key in ("formulas", "functions")}
    return {**kept, "objects": rewriter.objects, "record": record, "samples": samples}, rewriter.arrays


class _Rewriter:
    """A family, a likelihood and a binding become parts of other kinds, so they wait as plain fields."""

    def __init__(self, arrays: list[np.ndarray]) -> None:
        self.arrays, self.objects = list(arrays), list[Plain]()
        self._taken: dict[int, Plain] = {}
        self._waiting: dict[tuple[str, int], Plain] = {}
        self._solved = False

    def take(self, name: str, fields: Plain) -> None:
        keys = {key: self.renumbered(value) for key, value in fields.items()}
        if isinstance(keys.get("notes"), list):
            keys["notes"] = [self._note(note) if isinstance(note, str) else note for note in keys["notes"]]
        match name:
            case "family" | "likelihood" | "binding" | "imposed":
                number = len(self._taken)
                self._taken[number], self._waiting[name, number] = {"waiting": number}, keys
                return
            case "options":
                family = self._fields("family", keys.get("family"))
                keys["family"] = self._likelihood(family, family)
            case "model":
                keys = self._model(keys)
            case "vector-field":
                keys["solution"] = self._solution(keys.pop("problem"), keys.pop("theta"))
        self._taken[len(self._taken)] = self._add(name, **keys)

    def renumbered(self, plain: Any) -> Any:
        match plain:
            case list():
                return [self.renumbered(item) for item in plain]
            case {"object": int(number)}:
                return self._taken[number]
            case {"formula": None}:
                return {"formula": 0}
            case dict():
                return {key: self.renumbered(item) for key, item in plain.items()}
        return plain

    def _model(self, old: Plain) -> Plain:
        """What is left of `old` stays with the model: sigma, score, options and notes."""
        options, found = self._keys(old["options"]), self._fields("likelihood", old.pop("likelihood", None))
        weight, given = old.pop("total_weight"), old.pop("given_weight", None)
        given = weight if given is None else given
        imposed, curve = self._fields("imposed", old.pop("imposed", None)), old.pop("curve", None)
        binding = self._fields("binding", imposed.pop("binding", None))
        solution = self._solution(old.pop("problem"), old.pop("theta"), binding, curve)
        require(old.pop("source", None) is None, "the source of its model is of the wrong type")

        asked, errors = self._keys(options["family"]), old.pop("errors", None)
        errors = self._add(
            "errors", **(self._keys(errors) if errors else {}), is_given=options.get("covariance", False)
        )
        deviances, separated = {}, found.get("cushion", 0) > 0
        if found:
            floor = _BARRIER_EVENTS / given if separated else 0.0
            family = self._fields("family", found["family"])
            likelihood = self._likelihood(family, asked, errors, found["average"], floor)
            excess = _number(found["deviance"]) - self._keys(solution)["rss"]
            deviances = {"excess": excess, "null": found["null_deviance"], "saturated": found["saturated"]}
        else:
            likelihood = self._add("likelihood", **{**asked, "errors": errors})

        search = {key: old.pop(key) for key in ("fixed", "left_out", "steps", "converged")}
        observed = {key: old.pop(key) for key in ("dropped", "weighted", "rows")}
        observed |= {"reduced": old.pop("unweighted", None), "totals": old.pop("totals", None)}
        terms = {key: old.pop(key) for key in ("design", "basis")}
        return {
            **old,
            "posterior": self._add(
                "posterior/state-space" if curve else "posterior", **terms, solution=solution
            ),
            "likelihood": likelihood,
            "search": self._add("search", **search, weight=weight, safeguards=["separation"] * separated),
            "observed": self._add("observed", **observed, weight=given),
            "deviances": self._add("deviances", **deviances),
            "imposed": self._add("imposed", **imposed),
        }

    def _likelihood(
        self,
        family: Plain,
        asked: Plain,
        errors: Plain | None = None,
        average: float = 0.0,
        floor: float = 0.0,
    ) -> Plain:
        """The negative binomial's shape was estimated if the family that was `asked` for had none."""
        keys = {**_GAUSSIAN, **family}
        keys["link"] = self._add("link", name=keys["link"], power=keys.pop("power"))
        estimated = keys["name"] == "negative_binomial" and asked.get("shape") is None
        errors = errors or self._add("errors")
        return self._add(
            "likelihood", **keys, estimated=estimated, average=average, floor=floor, errors=errors
        )

    def _solution(
        self, problem: Plain, theta: Plain, binding: Plain | None = None, curve: Plain | None = None
    ) -> Plain:
        # Solving is costly, and no file of version 1 needs it twice.
        require(not self._solved, "it holds more than one fit")
        self._solved = True
        stored = self._keys(problem)
        reduced = solver.Reduced(
            self._array(stored["root"]), stored["null_size"], stored["ranks"], stored["n"]
        )
        values = reduced.checked_theta(self._array(theta))
        if curve:
            require(not binding, "its constraints do not match its terms")
            require(values.tolist() == [self._keys(curve)["theta"]], "its curve does not match its terms")
            values = reduced.capped(values)
        by_rows = not (binding or curve) and reduced.is_solved_by_rows(values)
        parts = solver.by_rows(reduced, values) if by_rows else solver.by_features(reduced, values)
        free = self._add("solution/by-rows" if by_rows else "solution/by-features", problem=problem, **parts)
        if curve:
            return self._add("solution/state-space", reduced=free, curve=curve)
        if not binding:
            return free
        held = {key: self._array(reference) for key, reference in binding.items()}
        return self._add(
            "solution/constrained", free=free, **binding, **solver.constrained(reduced, parts, **held)
        )

    def _note(self, text: str) -> Plain:
        code = next((code for phrase, code in _CODES.items() if phrase in text), "unknown")
        return self._add("note", code=code, text=text)

    def _add(self, kind: str, /, **keys: Any) -> Plain:
        for key, value in keys.items():
            if isinstance(value, np.ndarray):
                self.arrays.append(value)
                keys[key] = {"array": len(self.arrays) - 1}
        self.objects.append({"kind": kind, "keys": keys})
        return {"object": len(self.objects) - 1}

    def _fields(self, name: str, reference: Plain | None) -> Plain:
        return {} if reference is None else dict(self._waiting[name, reference["waiting"]])

    def _keys(self, reference: Plain) -> Plain:
        return self.objects[reference["object"]]["keys"]

    def _array(self, reference: Plain) -> np.ndarray:
        require(reference["array"] >= 0, "it refers to an array that it lacks")
        return self.arrays[reference["array"]]


def _number(plain: Any) -> float:
    return float(plain["float"]) if isinstance(plain, dict) else plain
