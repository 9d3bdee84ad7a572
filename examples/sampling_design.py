"""Optimal quadrature against the rules that theory gives, and designed points against random ones.

python examples/sampling_design.py [RANDOM DESIGNS]
"""

import sys

import numpy as np
import pandas as pd

import gss_py as gss

SQUARE = {"x": (0, 1), "y": (0, 1)}
# The space, its domain, the number of points, and the options.
CASES = {
    "cubic spline": ("s(x)", {"x": (0, 1)}, 10, {}),
    "cubic spline, noisy": ("s(x)", {"x": (0, 1)}, 20, {"smoothing": 1e-5}),
    "thin plate": ("s(x, y)", SQUARE, 20, {}),
    "tensor product": ("te(x, y)", SQUARE, 20, {}),
    "Matérn": ('s(x, y, kind="matern", range=0.3)', SQUARE, 20, {"smoothing": 0.005}),
    "sphere": ('s(lat, lon, kind="sphere")', {"lat": (-90, 90), "lon": (-180, 180)}, 20, {}),
}


def error_on_the_null_space(m):
    """The largest error in ∫₀¹ xᵏ dx = 1/(k + 1) for k < m, from 12 scattered points."""
    x = np.random.default_rng(m).random(12)
    weights = gss.design(f"s(x, m={m}, domain=(0, 1))", {"x": x}).weights
    return max(abs(weights @ x**k - 1 / (k + 1)) for k in range(m))


def against_the_trapezoid_rule(n=16):
    """How far the weights are from 1/n, and the worst-case error over its known value, 1/(√720 n²)."""
    rule = gss.design("s(x, period=1)", {"x": np.arange(n) / n})
    return abs(rule.weights - 1 / n).max(), rule.worst_case_error * 720**0.5 * n**2


def against_random_designs(case, draws):
    """The designed points' mean posterior variance, and that of each random design."""
    (space, domain, n, options), rng = CASES[case], np.random.default_rng(0)

    def random_points():
        points = {name: rng.uniform(*ends, n) for name, ends in domain.items()}
        return points | ({"lat": np.degrees(np.arcsin(points["lat"] / 90))} if "lat" in points else {})

    random = [gss.design(space, random_points(), domain=domain, **options).variance for _ in range(draws)]
    return gss.design(space, n=n, domain=domain, **options).variance, np.array(random)


if __name__ == "__main__":
    print(
        f"Largest error on the null space, m = 1 to 4: {max(map(error_on_the_null_space, range(1, 5))):.1e}"
    )
    print(
        "Periodic: weights within {:.1e} of 1/n; error over theory {:.8f}".format(
            *against_the_trapezoid_rule()
        )
    )
    table = {}
    for case in CASES:
        designed, random = against_random_designs(case, int(sys.argv[1]) if len(sys.argv) > 1 else 100)
        table[case] = {
            "random designs beaten": np.mean(designed < random),
            "over the best random": designed / random.min(),
            "over the median": designed / np.median(random),
        }
    print(pd.DataFrame(table).T.round(2).to_string())
