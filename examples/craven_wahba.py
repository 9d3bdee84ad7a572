"""Table 1 of Craven and Wahba (1979), repeated over many seeds.

    python examples/craven_wahba.py [SEEDS]

A method's inefficiency is the mean squared error of its fit over that of the best λ for the same data.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.stats import beta

import gss_py as gss

X = np.arange(50) / 50
MIXTURES = {
    "I": [(0.2, 4, 15), (0.7, 5, 7), (0.1, 12, 5)],
    "II": [(0.4, 12, 7), (0.6, 4, 11)],
    "III": [(0.5, 10, 30), (0.2, 20, 20), (0.3, 30, 10)],
}
SETTINGS = [(name, sigma) for sigma in (0.1, 0.01) for name in MIXTURES] + [("II", 0.001)]


def smooth(y, **options):
    return gss.ssanova("y ~ s(x)", {"x": X, "y": y}, **options).fitted.to_numpy()


def every_smoother():
    """The influence matrices over a wide range of λ. They share eigenvectors, so one λ gives them all."""
    shrinkage, axes = np.linalg.eigh([smooth(unit, smoothing=1e-7) for unit in np.eye(len(X))])
    roughness = (1 / shrinkage - 1).clip(0)
    return np.array([axes / (1 + factor * roughness) @ axes.T for factor in np.logspace(-7, 4, 440)])


def median_inefficiencies(seeds):
    smoothers, medians = every_smoother(), {}
    for name, sigma in SETTINGS:
        truth = sum(weight * beta.pdf(X, p, q) for weight, p, q in MIXTURES[name])
        ratios = []
        for seed in range(seeds):
            y = truth + sigma * np.random.default_rng(seed).normal(size=len(X))
            fits = {
                "GCV": smooth(y, method="gcv"),
                "Unbiased risk": smooth(y, method="ubr", sigma=sigma),
                "Discrepancy": smooth(y, method="discrepancy", sigma=sigma),
                "GML": smooth(y),
            }
            best = np.square(smoothers @ y - truth).mean(axis=1).min()
            ratios.append({method: np.mean((fit - truth) ** 2) / best for method, fit in fits.items()})
        medians[f"{name}, σ = {sigma}"] = pd.DataFrame(ratios).median()
    return pd.DataFrame(medians).T


if __name__ == "__main__":
    # With so little noise some fits nearly interpolate, and say so.
    warnings.simplefilter("ignore", gss.GssWarning)
    print(median_inefficiencies(int(sys.argv[1]) if len(sys.argv) > 1 else 100).round(2))
