"""With values of f as its functionals, `inverse` is `ssanova` with average="domain".

    python examples/inverse_points.py

Rotating the observations leaves a least-squares problem alone, but makes every row a sum over all the places.
So the second pair of columns compares two separate routes to the same fit.
"""

import warnings

import numpy as np
import pandas as pd

import gss_py as gss

SPACES = ["s(x)", "s(x, m=3)", "s(x, period=1)", "s(x, z)", "te(x, z)"]


def largest_differences(n=60):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["x", "z"])
    data["y"] = np.sin(2 * np.pi * data.x) * (1 + data.z / 2) + 0.1 * rng.normal(size=n)
    new = pd.DataFrame(rng.uniform(0.1, 0.9, size=(200, 2)), columns=["x", "z"])
    rotation, table = np.linalg.qr(rng.normal(size=(n, n)))[0], {}
    for space in SPACES:
        fits = {
            "values": (gss.inverse(space, gss.Functional.value(data), data.y), "auto"),
            "rotated": (
                gss.inverse(space, gss.Functional.matrix(rotation, data), rotation @ data.y),
                "exact",
            ),
        }
        table[space] = {}
        for route, (fit, solver) in fits.items():
            regression = gss.ssanova(f"y ~ {space}", data, solver=solver, average="domain")
            gap = fit.interval(new) - regression.interval(new)
            table[space] |= {f"{route}: {column}": gap[column].abs().max() for column in ("fit", "se")}
    return pd.DataFrame(table).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", gss.GssWarning)
    print(largest_differences().to_string(float_format="{:.0e}".format))
