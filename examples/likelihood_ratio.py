"""The log-likelihood ratio of two samples, without estimating either density (Wahba 9.3).

    python examples/likelihood_ratio.py [OUTPUT.html]

Pool the samples, and tag each value with the one it came from. The log odds of the first tag at t are
log(h₁(t)/h₂(t)) + log(n₁/n₂), so a binomial fit with the second part as an offset estimates the first.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import gss_py as gss

FIRST, SECOND = stats.t(4, loc=0.7, scale=0.7), stats.logistic(scale=0.9)


def true_log_ratio(t: np.ndarray) -> np.ndarray:
    return FIRST.logpdf(t) - SECOND.logpdf(t)


def fit_tags(first: np.ndarray, second: np.ndarray) -> gss.Fit:
    tags = np.repeat([1, 0], [len(first), len(second)])
    pooled = pd.DataFrame({"t": np.append(first, second), "is_first": tags, "odds": len(first) / len(second)})
    # Rows left in order of their tags would look like correlated errors.
    return gss.ssanova("is_first ~ s(t) + offset(log(odds))", pooled.sort_values("t"), family="binomial")


def log_ratio(fit: gss.Fit, t: np.ndarray) -> pd.DataFrame:
    """At even odds the offset vanishes, and the link is the log ratio itself."""
    return fit.interval({"t": t, "odds": np.ones(len(t))}, scale="link").set_axis(pd.Index(t, name="t"))


def simulated_fit(seed: int) -> gss.Fit:
    rng = np.random.default_rng(seed)
    return fit_tags(FIRST.rvs(600, random_state=rng), SECOND.rvs(1500, random_state=rng))


def main() -> None:
    parser = argparse.ArgumentParser(description="Estimate the log-likelihood ratio of two samples.")
    parser.add_argument("output", nargs="?", type=Path, help="where to write the fit's report")
    output, fit, t = parser.parse_args().output, simulated_fit(0), np.linspace(-2, 3, 11)
    print(log_ratio(fit, t).assign(truth=true_log_ratio(t)).round(2))
    print("\nThe tests that the two densities are the same:", fit.test("s(t)"), sep="\n")
    if output:
        fit.report(output, title="Which of two samples a value came from")


if __name__ == "__main__":
    main()
