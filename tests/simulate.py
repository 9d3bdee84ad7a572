"""Seeded data with a known `truth`, and helpers for comparing fits."""

import re
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import gss_py as gss

CARD = "y ~ s(x1) + s(x2) + ti(x1, x2) + lin(z)"
PAIRS = "y ~ (s(x1) + s(x2) + s(x3) + s(x4))**2"
SOLVERS = ("exact", "lowrank")

# For tests that are not about the notes. Any other warning is still an error.
ignore_notes = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")


@contextmanager
def warns_of(code, facts=""):
    """Expect a warning with this code, whose text matches `facts`."""
    with pytest.warns(gss.GssWarning, match=facts or None) as heard:
        yield
    assert any(item.message.code == code and re.search(facts, str(item.message)) for item in heard)


def codes(result):
    return [note.code for note in result.notes]


def without_tests(summary):
    """The paragraphs of a summary that do not depend on how its p-values were drawn."""
    return [part for part in str(summary).split("\n\n") if not part.startswith(("Tests", "Variables"))]


def note_on(fit, code):
    """The fit's one note with this code."""
    assert codes(fit).count(code) == 1, fit.notes
    return fit.notes[codes(fit).index(code)]


def bumps(x):
    return 1e6 * x**11 * (1 - x) ** 6 + 1e4 * x**3 * (1 - x) ** 10


def predictors(n, seed):
    """Uniform x1 to x4, normal z and e, a four-level factor g, and weights w."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(size=(n, 4)), columns=["x1", "x2", "x3", "x4"])
    return data.assign(
        z=rng.normal(size=n),
        e=rng.normal(size=n),
        g=rng.permutation(np.resize(list("aabbbcd"), n)),
        w=np.exp(rng.uniform(-1, 2, n)),
    )


def observed(data, truth, noise=1.0):
    return data.assign(truth=truth, y=truth + noise * data.e)


def curve(n, seed=0, noise=0.3):
    d = predictors(n, seed)
    return observed(d, np.sin(2 * np.pi * d.x1), noise)


def card(n, seed=0, interaction=1.5, noise=1.0):
    d = predictors(n, seed)
    additive = 2 * np.sin(np.pi * d.x1) + 0.2 * bumps(d.x2) + 0.5 * d.z
    return observed(d, additive + interaction * np.cos(2 * np.pi * (d.x1 - d.x2)), noise)


def pairs(n, seed=0, interaction=1.0):
    """Wahba's additive example (11.3), with interactions in (x1, x2) and (x3, x4)."""
    d = predictors(n, seed)
    both = 3 * np.cos(2 * np.pi * (d.x1 - d.x2)) + 8 * (d.x3 - 0.5) * np.sin(2 * np.pi * d.x4)
    return observed(d, 10 * np.sin(np.pi * d.x2) + np.exp(3 * d.x3) + bumps(d.x4) + interaction * both)


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def assert_close(actual, expected, tolerance):
    """Every difference is within `tolerance` times the largest expected size, and nothing is NaN."""
    actual, expected = np.asarray(actual, dtype=float), np.asarray(expected, dtype=float)
    np.testing.assert_allclose(actual, expected, 0, tolerance * np.abs(expected).max(), equal_nan=False)


def assert_agree(fit, exact, data=None, **options):
    """The low-rank solver's promise: within 0.1 se in root mean square, and every se within 5%."""
    ours, theirs = fit.interval(data, **options), exact.interval(data, **options)
    assert rms((ours.fit - theirs.fit) / theirs.se) < 0.1
    assert np.abs(ours.se / theirs.se - 1).max() < 0.05
