"""Record the present file format: small saved models, what they predict, and the schema's keys.

    python tests/saved/record.py            add what is not recorded yet
    python tests/saved/record.py --afresh   record everything again; only for a format that nobody has used

The files of every version stay for good, and tests/storage/test_storage_format.py opens them all. Those of
an earlier version are never recorded again.
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

import gss_py as gss
from gss_py.storage.schema import SCHEMA
from gss_py.storage.versions import VERSION

PRESENT = Path(__file__).parent / f"version-{VERSION}"


def bell(first, second):
    return np.exp(-8 * np.square(first[:, None, :] - second[None, :, :]).sum(axis=2))


FUNCTIONS = {"root": np.cbrt, "bell": bell}
MODELS = {
    "curve": ("y ~ s(a)", {}),
    "exact-curve": ("y ~ s(a)", {"solver": "exact", "method": "gcv"}),
    "exact-pair": ("y ~ te(a, g) + z", {"solver": "exact", "weights": "w"}),
    "pair": ("y ~ s(a) + s(b, m=3, k=6) + ti(a, b) + s(two) + offset(z / 2)", {"solver": "lowrank"}),
    "factors": ("y ~ s(a, by=g, k=5) + s(grade) + poly(z, 2) + jump(b, at=0.5)", {"solver": "lowrank"}),
    "times": ("y ~ s(a, period=1) + s(day, k=5) + s(b, operator=D * harmonic(2))", {"solver": "lowrank"}),
    "places": ('y ~ s(a, b) + s(lat, lon, kind="sphere")', {"solver": "lowrank"}),
    "kriging": ('y ~ s(a, b, kind="matern", range=0.4) + s(g)', {"solver": "lowrank"}),
    "context": ("y ~ s(a, kernel=bell) + root(b) + I((z - middle)^2)", {"solver": "lowrank"}),
    "binomial": ("I(y > 1) ~ s(a, k=6) + z", {"family": "binomial"}),
    "counts": ("round(exp(y)) ~ s(a, k=6) + offset(z / 2)", {"family": "negative_binomial"}),
    "correlated": ("y ~ s(a, k=6)", {"ar1": "estimate", "order": "day", "groups": "g", "variance_by": "g"}),
    "averaged": (
        'y ~ g + s(a, k=5) + ti(a, g) + s(b, period=1, k=4) + s(lat, lon, kind="sphere", k=4)',
        {"weights": "w", "average": "data"},
    ),
    "clustered": ("y ~ s(a, k=6) + z", {"clusters": "day"}),
    "shares": ("I(1 / (1 + exp(-y))) ~ s(a, k=6)", {"family": "beta"}),
    "folded": ("y ~ s(a, k=5) + a:z", {"method": "kfold", "folds": "g"}),
    "knotted": ("y ~ bs(a, df=4) + cr(b, df=3) + cc(z, df=3)", {}),
    "spread": ("y ~ s(a, k=5)", {"spread": "~ s(b, k=4) + z"}),
    "inflated": ("round(3 * abs(y)) * two ~ a", {"family": "zero_inflated_negative_binomial", "zeros": "z"}),
    "classes": ("g ~ s(a, k=4)", {"family": "multinomial"}),
    "gaps": ("y ~ s(a, k=5) + z + g", {"missing": "keep"}),
    "random": ("y ~ s(a, k=5) + (b || g)", {}),
    "axes": ("y ~ s(a, k=5) + (b | grade)", {"method": "loocv"}),
    "eliminated": ("y ~ s(a, k=5) + (z + s(b, k=4) | g) + (1 | grade)", {}),
    "long-tails": ("y ~ s(a, k=6)", {"family": "student_t"}),
    "amounts": ("maximum(y, 0) ~ s(a, k=6)", {"family": "tweedie"}),
    "centile": ("y ~ s(a, k=6)", {"family": "quantile", "quantile": 0.75}),
    "ratings": ("round(y) ~ s(a, k=6) + z", {"family": "ordinal"}),
    "survival": ("Surv(exp(y), b < 0.7) ~ s(a, k=6) + z + strata(g)", {"family": "cox"}),
    "shaped": ('y ~ s(a, k=6, shape="decreasing") + z', {}),
}
PLACES = np.array([0.2, 0.45, 0.7])


def blurred(f, level=0.0):
    return level + np.exp(np.convolve(f, [0.25, 0.5, 0.25], "same"))


def inverse(d):
    observed = gss.Functional.integral(lambda t, x: np.exp(-50 * (t - x) ** 2), d.a.to_numpy())
    return gss.inverse("s(x, domain=(0, 1), k=8)", observed, d.y.to_numpy())


def nonlinear(d):
    x = np.linspace(0, 1, len(d))
    y = blurred(np.sin(5 * x), 0.5) + (d.z.to_numpy() - 0.5) / 10
    return gss.nonlinear("s(x, k=8)", blurred, y, at=x, parameters={"level": 0.4})


def histospline(d, exact):
    return gss.histospline(np.linspace(0, 1, 6), [3, 11, 20, 9, 2], exact=exact)


def wind(d):
    return gss.vector_field(d.head(15).assign(u=lambda d: np.cos(np.radians(d.lat)) + d.z / 5, v=d.b / 5))


def short(_):
    """Its k= leaves out detail that the residuals show."""
    rows = sample(80)
    return gss.ssanova("y ~ s(a, k=4)", rows.assign(y=np.sin(20 * rows.a) + rows.z / 5))


def streamed(_):
    rows = sample(400)[["a", "y"]].round({"a": 2, "y": 1}).reset_index(drop=True)
    with mock.patch("gss_py.data.large.sample.SAMPLE_ROWS", 100), dask.config.set(scheduler="synchronous"):
        return gss.ssanova("y ~ s(a, k=6)", dd.from_pandas(rows, npartitions=2))


# Other kinds of result: how to make it from the sample, and the numbers to ask of it.
RESULTS = {
    "bounded": (
        lambda d: gss.ssanova("y ~ s(a, k=6)", d, bounds=(0.5, None)),
        lambda result: result.interval({"a": PLACES}),
    ),
    # More features than rows, so that it is solved by rows.
    "wide": (
        lambda d: gss.ssanova("y ~ te(a, b, z, w)", d.head(30), solver="exact", smoothing=1e-4),
        lambda result: result.interval({"a": PLACES, "b": PLACES[::-1], "z": PLACES, "w": 1 + PLACES}),
    ),
    "short": (short, lambda result: result.interval({"a": PLACES})),
    "streamed": (streamed, lambda result: result.interval({"a": PLACES})),
    "inverse": (inverse, lambda result: result.interval(PLACES)),
    "nonlinear": (nonlinear, lambda result: result.interval(PLACES)),
    "smoothest": (
        lambda d: gss.smoothest(d.a[:8], d.y[:8] - 0.2, d.y[:8] + 0.2),
        lambda result: result.predict(PLACES),
    ),
    "plan": (lambda d: gss.design("s(x, domain=(0, 1))", n=5), lambda result: result.weights),
    "spectrum": (lambda d: gss.spectrum(d.y.to_numpy()), lambda result: result.interval(PLACES / 2)),
    "density": (lambda d: gss.density(d.y), lambda result: result.interval(PLACES)),
    "shaped-density": (
        lambda d: gss.density('~ s(z, shape="decreasing", k=6)', d),
        lambda result: result.interval(PLACES),
    ),
    "histospline": (partial(histospline, exact=False), lambda result: result.pdf(PLACES)),
    "exact-histospline": (partial(histospline, exact=True), lambda result: result.pdf(PLACES)),
    "wind": (wind, lambda result: result.interval({"lat": 60 * PLACES, "lon": 300 * PLACES})),
}


def sample(n=36, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(size=(n, 5)), columns=["a", "b", "z", "lat", "lon"])
    data = data.assign(
        lat=120 * data.lat - 60,
        lon=360 * data.lon,
        w=rng.uniform(1, 2, n),
        two=np.resize([0.0, 1.0], n),
        g=np.resize(["north", "süd", "west"], n),
        grade=pd.Categorical(rng.permutation(np.resize(list("CBAD"), n)), list("DCBA"), ordered=True),
        day=pd.Timestamp("2021-03-01") + pd.to_timedelta(rng.permutation(n), "D"),
    )
    signal = np.sin(2 * np.pi * data.a) + 2 * data.a * data.b**2 + 0.3 * data.grade.cat.codes
    signal += (data.g == "west") + np.cos(np.radians(data.lon)) / 2
    return data.assign(y=signal + rng.normal(0, 0.1, n)).set_axis([f"row {k}" for k in range(n)])


def made(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gss.GssWarning)
        if name in RESULTS:
            return RESULTS[name][0](sample())
        formula, options = MODELS[name]
        data = sample()
        data = data.assign(a=data.a.mask(data.b > 0.8)) if options.get("missing") == "keep" else data
        return gss.ssanova(formula, data, context={**FUNCTIONS, "middle": 0.4}, **options)


def new_rows():
    """Rows that mix the fitted ones, as plain data."""
    data = sample()
    columns = {name: np.roll(data[name].to_numpy(), k)[:4] for k, name in enumerate(data)}
    return {
        name: (v.astype("M8[D]").astype(str) if name == "day" else v).tolist() for name, v in columns.items()
    }


def answers(name, result, new):
    if name in RESULTS:
        return {"values": np.ravel(RESULTS[name][1](result)).tolist()}
    interval = result.interval(new, part="west" if name == "classes" else "mean")
    return {
        "fit": interval["fit"].tolist(),
        "se": interval["se"].tolist(),
        "residuals": result.residuals.iloc[:4].to_dict(),
        "edf": result.edf,
    }


def own_kinds():
    """Without those that tests add."""
    return {name: kind for name, kind in SCHEMA.items() if not name.startswith("test/")}


def schema_keys():
    """Each kind's keys with their defaults, which give a meaning to files that lack them."""
    return {
        name: {
            label: "required" if key.default is ... else repr(key.default) for label, key in kind.keys.items()
        }
        for name, kind in own_kinds().items()
    }


def breaking_changes(recorded, present):
    """What would keep a file that was written with the `recorded` keys from opening as it did."""
    changes = [f"{name} is gone" for name in recorded if name not in present]
    for name in recorded.keys() & present.keys():
        old, new = recorded[name], present[name]
        changes += [f"{name}.{field} is gone" for field in old if field not in new]
        changes += [
            f"{name}.{field} has no default" for field in new if field not in old and new[field] == "required"
        ]
        changes += [
            f"{name}.{field} has another default"
            for field in old.keys() & new.keys()
            if old[field] not in ("required", new[field])
        ]
    return sorted(changes)


def write_json(file, content):
    file.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def main(afresh):
    PRESENT.mkdir(exist_ok=True)
    record = PRESENT / "keys.json"
    if record.exists() and not afresh:
        changes = breaking_changes(json.loads(record.read_text(encoding="utf-8")), schema_keys())
        if changes:
            sys.exit(f"Old files would not open: {'; '.join(changes)}. See gss_py/storage/versions.py.")
    write_json(record, schema_keys())
    for name in [*MODELS, *RESULTS]:
        if afresh or not (PRESENT / f"{name}.gss").exists():
            result = made(name)
            result.save(PRESENT / f"{name}.gss")
            write_json(PRESENT / f"{name}.json", {"new": new_rows(), **answers(name, result, new_rows())})


if __name__ == "__main__":
    main(afresh="--afresh" in sys.argv)
