"""bs(), cr() and cc(), against least squares on formulaic's own model matrix."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from simulate import assert_close, ignore_notes

import gss_py as gss

pytestmark = ignore_notes

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.gamma(3, size=300), "z": RNG.normal(size=300), "g": ["a", "b", "c"] * 100})
DATA["y"] = np.sin(DATA.x) + DATA.z + RNG.normal(0, 0.3, 300)
NEW = pd.DataFrame({"x": [-1, 0.7, 2, 3.1, 25], "z": 0.4, "g": list("abcab")})
EXTEND = 'extrapolation="extend"'


@pytest.mark.parametrize(
    "terms",
    [
        f"bs(x, df=6, {EXTEND}) + z",
        f"bs(x, knots=[1, 2, 2, 4], degree=2, {EXTEND})",
        f"bs(x, df=3, degree=0, {EXTEND})",
        f"0 + bs(x, df=5, include_intercept=True, {EXTEND})",
        f"g * bs(x, df=4, {EXTEND})",
        "cr(x, df=6) + z",
        "0 + cr(x, df=6)",
        "g + g:cr(x, df=4)",
        'cr(x, df=5, constraints="center")',
        "cc(x, df=6)",
        "cc(x, knots=[1, 2.5], lower_bound=0, upper_bound=6.28) + g",
    ],
)
def test_the_fit_is_least_squares_on_formulaics_columns_after_loading(terms, tmp_path):
    matrix = formulaic.model_matrix(terms, DATA)
    coefficients = np.linalg.lstsq(matrix, DATA.y, rcond=1e-10)[0]
    gss.ssanova(f"y ~ {terms}", DATA).save(tmp_path / "model.gss", rows=False)
    fit = gss.load(tmp_path / "model.gss")
    assert_close(fit.predict(NEW), matrix.model_spec.get_model_matrix(NEW) @ coefficients, 1e-8)
    assert_close(fit.predict(DATA.loc[DATA.index.repeat(200)])[::200], matrix @ coefficients, 1e-8)
    assert fit.edf == pytest.approx(np.linalg.matrix_rank(matrix))
    if fit.edf == matrix.shape[1] and "*" not in terms:
        assert_close(np.sort(fit.coefficients.estimate), np.sort(coefficients), 1e-8)


def test_a_regression_spline_has_slopes_tests_and_a_report_beside_a_smooth():
    fit = gss.ssanova("y ~ cr(x, df=6) + s(z)", DATA)
    assert list(fit.coefficients.index[1:3]) == ["cr(x, df=6)[2]", "cr(x, df=6)[3]"]
    steps = fit.predict(NEW.assign(x=NEW.x + 1e-6)) - fit.predict(NEW.assign(x=NEW.x - 1e-6))
    assert_close(fit.predict(NEW, derivative={"x": 1}), steps / 2e-6, 1e-6)
    assert fit.test("cr(x)").p_value.max() < 1e-3
    assert "cr(x, df=6)" in fit.report()
    assert gss.select("y ~ bs(x, df=5) + cr(z, df=4)", DATA).terms == ["bs(x, df=5)", "cr(z, df=4)"]


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("cr(x)", "needs its size"),
        ("bs(x, df=2)", "cannot be built"),
        ("bs(x, df=5, knots=[1])", "not both"),
        ("bs(x, knots=[100])", "in between"),
        ("bs(round(x / 4), df=9)", "do not determine"),
        ("cc(g, df=4)", "is a factor"),
        ('bs(x, df=5, extrapolation="clip")', "outside="),
        ("s(bs(x, df=4))", "term of its own"),
    ],
)
def test_mistakes_are_explained(terms, words):
    with pytest.raises(gss.GssError, match=words):
        gss.ssanova(f"y ~ {terms}", DATA)


def test_a_function_of_the_same_name_in_context_comes_first():
    assert gss.ssanova("y ~ cr(x)", DATA, context={"cr": np.cbrt}).edf == pytest.approx(2)


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ("y ~ s(x, m=3) + `z`*g", "y ~ s(x, m=3) + z + g + z:g"),
        ("exp(y) ~ bs(x, df=4) + {z**2} - 1", "exp(y) ~ 0 + bs(x, df=4) + I(z ** 2)"),
    ],
)
def test_a_formulaic_formula_is_read_as_its_text(given, text):
    assert gss.ssanova(formulaic.Formula(given), DATA).formula == text
    with pytest.raises(gss.FormulaError, match="several parts"):
        gss.ssanova(formulaic.Formula("y ~ x | g"), DATA)
