"""Record the present file format: small saved models, what they predict, and each stored class's fields.

    python tests/saved/record.py            add what is not recorded yet
    python tests/saved/record.py --afresh   record everything again; only for a format that nobody has used

The files of every version stay for good, and tests/test_storage_format.py opens them all.
"""

import json
import sys
import warnings
from dataclasses import MISSING, fields
from pathlib import Path

import numpy as np
import pandas as pd

import gss_py as gss
from gss_py.model.storage.classes import CLASSES
from gss_py.model.storage.versions import VERSION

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


def fitted(name):
    formula, options = MODELS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gss.GssWarning)
        return gss.ssanova(formula, sample(), context={**FUNCTIONS, "middle": 0.4}, **options)


def new_rows():
    """Rows that mix the fitted ones, as plain data."""
    data = sample()
    columns = {name: np.roll(data[name].to_numpy(), k)[:4] for k, name in enumerate(data)}
    return {
        name: (v.astype("M8[D]").astype(str) if name == "day" else v).tolist() for name, v in columns.items()
    }


def answers(fit, new):
    interval = fit.interval(new)
    return {
        "fit": interval["fit"].tolist(),
        "se": interval["se"].tolist(),
        "residuals": fit.residuals.iloc[:4].to_dict(),
        "edf": fit.edf,
    }


def class_fields():
    """Each stored class's fields with their defaults, which give a meaning to files that lack them."""

    def default(field):
        if field.default_factory is not MISSING:
            return repr(field.default_factory())
        return "required" if field.default is MISSING else repr(field.default)

    return {name: {f.name: default(f) for f in fields(cls) if f.init} for name, cls in CLASSES.items()}


def breaking_changes(recorded, present):
    """What would keep a file that was written with the `recorded` fields from opening as it did."""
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
    record = PRESENT / "fields.json"
    if record.exists() and not afresh:
        changes = breaking_changes(json.loads(record.read_text(encoding="utf-8")), class_fields())
        if changes:
            sys.exit(f"Old files would not open: {'; '.join(changes)}. See gss_py/model/storage/versions.py.")
    write_json(record, class_fields())
    for name in MODELS:
        if afresh or not (PRESENT / f"{name}.gss").exists():
            fit = fitted(name)
            fit.save(PRESENT / f"{name}.gss")
            write_json(PRESENT / f"{name}.json", {"new": new_rows(), **answers(fit, new_rows())})


if __name__ == "__main__":
    main(afresh="--afresh" in sys.argv)
