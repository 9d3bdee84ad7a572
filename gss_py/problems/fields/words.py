"""What a vector field says of itself."""

import numpy as np

from gss_py.problems.fields.record import QUANTITIES, FieldModel, held_smoothing
from gss_py.report.numbers import fixed, number, percent, rough, whole
from gss_py.report.outline import Outline, Statistic
from gss_py.report.prose import var
from gss_py.report.tables import ReportTable, TableColumn
from gss_py.spaces.sphere import degrees_of

_CRITERIA = {
    "gml": "generalised maximum likelihood",
    "gcv": "generalised cross-validation",
    "ubr": "unbiased risk",
}


def outline(model: FieldModel) -> Outline:
    options, n, parts = model.options, len(model.stations), model.components().join(model.smoothing)
    dropped, edf = model.dropped.total - n, float(model.edf.sum())
    space = model.basis.space
    columns = [
        TableColumn("edf", "Edf", fixed, "effective degrees of freedom"),
        TableColumn("norm", "Speed", number, "root mean square at the stations"),
        TableColumn("share", "Share", percent, "of the two parts' squared speeds"),
        TableColumn("smoothing", "Smoothing", rough, "λ/θ"),
    ]
    return Outline(
        title=f"Vector field of ({', '.join(model.columns[2:])}) on the sphere",
        statistics=[
            Statistic("Stations", whole(n) + f" ({dropped:,} dropped)" * bool(dropped), "rows used"),
            Statistic("Edf", fixed(edf), f"effective degrees of freedom, of {2 * n:,}"),
            Statistic("Sigma", number(model.sigma), "the error in each component, at weight 1"),
            Statistic("Range", f"{rough(space.range)}°", f"the scale of the kernel, of order {space.m}"),
            Statistic("Radius", number(model.radius), "the unit of length in vorticity and divergence"),
        ],
        findings=_findings(model, float(parts["share"].iloc[0])),
        tables={"Parts": ReportTable("parts", parts, columns)},
        values={
            "nobs": n,
            "ndropped": dropped,
            "edf": edf,
            "sigma": model.sigma,
            "method": options.method,
            "score": options.criterion().score(model.solution),
            "converged": model.converged,
            "radius": model.radius,
            "m": model.basis.space.m,
            "range": model.basis.space.range,
        },
        method=[
            "The field is a rotational part, which follows the contours of a stream function, plus a "
            "divergent part, the gradient of a velocity potential (Wahba 1990, section 2.3). Each "
            f"potential is a spline of order {model.basis.space.m} on the sphere with its own smoothing. "
            "Rigid rotations are not penalised, and count as rotational.",
            f"Smoothing that was not given was chosen by {_CRITERIA[options.method]}. Intervals are "
            "Bayesian, given that smoothing, and take the errors to be independent and alike in both "
            "components.",
        ],
        call=_call(model),
    )


def _findings(model: FieldModel, rotational_share: float) -> list[str]:
    findings = []
    if model.theta[1]:
        findings.append(
            f"At the stations, {percent(rotational_share)} of the energy is in the rotational part."
        )
    elif "divergent" in held_smoothing(model.options):
        findings.append("The field was held to have no divergence.")
    else:
        findings.append(
            "No divergence was found: that part was shrunk to nothing. Its intervals, which take the "
            "smoothing as known, then have no width, but divergence weaker than the noise is not ruled out."
        )
    some = model.sample
    limits = model.intervals(some, 0.95)
    for name in ("vorticity", "divergence")[: 1 + bool(model.theta[1])]:
        estimate, _, lower, upper = limits[:, QUANTITIES.index(name)].T
        peak = np.abs(estimate).argmax()
        findings.append(
            f"The {var(name)} is strongest near {_place(*some[peak])}, at {rough(estimate[peak])} (95% "
            f"interval {rough(lower[peak])} to {rough(upper[peak])}). Its interval excludes zero at "
            f"{percent(float(np.mean(lower * upper > 0)))} of the stations."
        )
    if (origin := model.basis.space.origin) is not None:
        findings.append(
            "The network is regional, so flow with neither vorticity nor divergence could belong to either "
            "part, and the split is less certain than the field. Both potentials are measured from the "
            f"network's centre, {_place(*degrees_of(origin[None, :])[0])}."
        )
    return findings


def _place(latitude: float, longitude: float) -> str:
    longitude = (longitude + 180) % 360 - 180
    return f"{abs(latitude):.2f}°{'NS'[int(latitude < 0)]} {abs(longitude):.2f}°{'EW'[int(longitude < 0)]}"


def _call(model: FieldModel) -> str:
    options, names = model.options, ("lat", "lon", "u", "v")
    given = {
        **{name: (column, name) for name, column in zip(names, model.columns, strict=True)},
        "radius": (model.radius, None),
        "m": (model.basis.space.m, None),
        "range": (model.basis.space.range, None),
        "method": (options.method, "gml"),
        "alpha": (options.alpha, 1),
        "sigma": (options.sigma, None),
        "weights": (options.weights, None),
        "smoothing": (options.smoothing, None),
    }
    words = [f"{name}={value!r}" for name, (value, default) in given.items() if value != default]
    words = [word.replace("inf", 'float("inf")') if word.startswith("smoothing") else word for word in words]
    words += ["weights=weights"] * bool(options.weights is None and (model.stations.weights != 1).any())
    return f"field = gss.vector_field({', '.join(['data', *words])})"
