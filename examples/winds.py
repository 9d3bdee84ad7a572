"""Vorticity and divergence of a known wind, recovered from 500 noisy stations.

    python examples/winds.py [SEEDS]

The stream function and the velocity potential are sums of spherical harmonics, each of the form
Re (c·p)ˡ with c·c = 0. So the true wind, vorticity and divergence are known in closed form.
"""

import sys

import numpy as np
import pandas as pd

import gss_py as gss

# The degree of each harmonic and the greatest speed of its wind, in m/s.
ROTATIONAL = {1: 10.0, 2: 8.0, 3: 8.0, 4: 6.0, 6: 6.0}
DIVERGENT = {1: 3.0, 2: 4.0, 3: 4.0, 5: 3.0}
RADIUS, NOISE = 6_371_000, 1.0


def potential(speeds, up, east, north, seed):
    """A sum of tilted harmonics on the unit sphere: its value, its two slopes and its Laplacian."""
    rng, total = np.random.default_rng(seed), np.zeros((4, len(up)))
    for degree, speed in speeds.items():
        c = np.linalg.qr(rng.normal(size=(3, 2)))[0] @ [1, 1j]
        value, slope = (up @ c) ** degree / degree, (up @ c) ** (degree - 1)
        total += speed * np.real(
            [value, slope * (east @ c), slope * (north @ c), -degree * (degree + 1) * value]
        )
    return total


def truth(lat, lon, rotational=ROTATIONAL, divergent=DIVERGENT):
    phi, lam = np.radians(lat), np.radians(lon)
    up = np.column_stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)])
    east = np.column_stack([-np.sin(lam), np.cos(lam), 0 * lam])
    north = np.cross(up, east)
    psi, chi = potential(rotational, up, east, north, 1), potential(divergent, up, east, north, 2)
    return pd.DataFrame(
        {
            "lat": lat,
            "lon": lon,
            "u": chi[1] - psi[2],
            "v": chi[2] + psi[1],
            "vorticity": psi[3] / RADIUS,
            "divergence": chi[3] / RADIUS,
            "stream_function": psi[0] * RADIUS,
            "velocity_potential": chi[0] * RADIUS,
        }
    )


def scattered(count, rng):
    return np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(-180, 180, count)


def observed(exact, rng, noise=NOISE):
    data = exact[["lat", "lon", "u", "v"]].copy()
    data[["u", "v"]] += rng.normal(0, noise, (len(data), 2))
    return data


def recovery(seed):
    """The relative error and the coverage of each quantity, at places that were not observed."""
    rng = np.random.default_rng(seed)
    field = gss.vector_field(observed(truth(*scattered(500, rng)), rng))
    exact = truth(*scattered(1000, rng))
    limits, table = field.interval(exact), {}
    for name in exact.columns[2:]:
        own, true = limits[name], exact[name]
        table[name] = {
            "error": np.linalg.norm(own["fit"] - true) / np.linalg.norm(true),
            "coverage": true.between(own["lower"], own["upper"]).mean(),
        }
    return pd.DataFrame(table).T


def false_divergence(seed):
    """The divergence that a purely rotational wind is given, as a share of its vorticity."""
    rng = np.random.default_rng(seed)
    found = gss.vector_field(observed(truth(*scattered(500, rng), divergent={}), rng)).predict()
    return np.linalg.norm(found["divergence"]) / np.linalg.norm(found["vorticity"])


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
    runs = pd.concat(map(recovery, seeds)).groupby(level=0, sort=False)
    print(runs.agg({"error": ["median", "max"], "coverage": "mean"}).round(3))
    false = [false_divergence(seed) for seed in seeds]
    print(
        f"Divergence over vorticity for a rotational wind: median {np.median(false):.4f}, most "
        f"{max(false):.4f}"
    )
