"""What to say about spellings from mgcv, R and patsy, and about things that a formula cannot do."""

from gss_py.errors import either, option

OWN_FUNCTION = either(
    'Pass a function of your own by name, with context={"f": f}.', "Add its values to the data as a column."
)
_PERIODIC = "Write s(x, period=24) for a periodic spline."
_WHOLE_COLUMN = (
    "{name}() depends on the whole column, so a row's prediction would change with the rows beside it. "
)
_FUNCTIONS = {
    ("mean", "median", "sd", "std", "var", "sum", "quantile", "percentile", "len", "length", "range"): (
        _WHOLE_COLUMN + "Compute the number first, and write it in or pass it in context."
    ),
    ("rank", "cumsum", "cumprod", "diff", "lag", "shift", "sort", "cut", "standardize"): (
        _WHOLE_COLUMN + "Make this a column of the data."
    ),
    ("min", "max"): _WHOLE_COLUMN + "To compare within a row, write {name}imum(a, b).",
    ("poly", "center", "scale", "bs", "cr", "cc"): _WHOLE_COLUMN
    + "It can only be a term of its own, as in y ~ {name}(x).",
    ("s", "ti", "te", "lin", "offset", "jump"): (
        "{name}() is a term, and cannot go inside an expression. Join terms with '+', ':' or '*'."
    ),
    ("C",): "C() must be outermost, as in C(g) or s(C(g)). Move the arithmetic inside it, or drop it.",
    ("missing",): "missing(x) cannot go inside an expression. Make it a term, or a margin of one.",
    ("t2",): "t2() is mgcv's. Write te(a, b) for main effects and interaction, or ti(a, b) for the latter.",
    ("ns", "cs", "rcs", "lo", "pspline"): (
        "{name}() is not supported. Write s(x) for a spline, or cr(x, df=5) for one without a penalty."
    ),
    ("factor", "as.factor"): "Write C(g) to treat a column as a factor.",
    ("Q",): "Put the name in backticks, as in `body mass`.",
    ("cbind",): "cbind(successes, failures) can only be the whole response, with "
    f"{option('family', 'binomial')}.",
    ("Surv",): f"Surv(time, event) can only be the whole response, with {option('family', 'cox')}.",
    ("strata",): "strata() stands on its own among the terms, as in Surv(time, event) ~ s(x) + strata(g).",
    ("cluster",): f"cluster() is not a term here. Name the column with {option('clusters')}.",
    ("frailty",): "Write s(C(g)) for a normal frailty on the log hazard.",
    ("power", "pow"): "Write a power as x**2.",
    ("ln",): "Write log(x) for the natural logarithm.",
}
FUNCTION_HINTS = {name: hint.format(name=name) for names, hint in _FUNCTIONS.items() for name in names}

OPTION_HINTS = {
    "bs": "bs= is mgcv's. Drop it: s(x) is a cubic smoothing spline, and m= sets another order.",
    "fx": "fx= is mgcv's. Every s() is penalised; write poly(x, 3) for an unpenalised curve.",
    "sp": "sp= is mgcv's. To fix the smoothing parameters, "
    f"{either('pass smoothing= to ssanova', 'use --smoothing')}.",
    "df": f"df= is not an option of a term. {either('Pass df= to ssanova', 'Use --df')} for the whole fit, "
    "or cap the rank with k=.",
    "knots": "There are no knots to choose. Drop knots=, or cap the rank with k=.",
    **{
        name: f"{name}= is mgcv's, and has no counterpart. Drop it." for name in ("id", "xt", "pc", "d", "mc")
    },
}
BASIS_HINTS = {
    "cc": f"bs= is mgcv's. {_PERIODIC}",
    "cp": f"bs= is mgcv's. {_PERIODIC}",
    "tp": "bs= is mgcv's. Drop it: s(x, y) is a thin-plate spline, and s(x) is its like on a line.",
    "sos": 'bs= is mgcv\'s. Write s(lat, lon, kind="sphere") for a spline on the sphere.',
    "gp": 'bs= is mgcv\'s. Write s(x, y, kind="matern") for kriging.',
    "re": "bs= is mgcv's. Write s(g) for a random intercept, or s(C(g)) if g holds numbers.",
    "fs": "bs= is mgcv's. Write te(x, g) for a shrunken curve at each level of g.",
}
