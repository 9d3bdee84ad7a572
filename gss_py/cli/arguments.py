"""The commands and their options. An option that is left out takes the library's default."""

import argparse
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from gss_py._version import __version__
from gss_py.arguments import choice
from gss_py.cli import console
from gss_py.data.training import MISSINGS
from gss_py.errors import GssError, as_flag, suggestion
from gss_py.inference.elimination import RULES
from gss_py.inference.intervals import KINDS
from gss_py.likelihoods import family_names, likelihood_of
from gss_py.likelihoods.links import LINKS, Link
from gss_py.likelihoods.spelling import with_link
from gss_py.options import AVERAGES, EFFORTS, METHODS, SOLVERS, VCOVS
from gss_py.posterior.remote import OUTSIDES

Options = dict[str, dict[str, Any]]


def _smoothing(text: str) -> tuple[str | None, float]:
    label, equals, value = text.rpartition("=")
    try:
        return label.strip() if equals else None, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f'{text!r} is neither a number nor like "s(x)=0.01"') from None


def _correlation(text: str) -> float | str:
    """The library refuses any word but "estimate"."""
    try:
        return float(text)
    except ValueError:
        return text


def _folds(text: str) -> int | str:
    return int(text) if re.fullmatch(r"[-+]?[0-9]+", text) else _as_typed(text)


def _limit(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor none") from None


def _matrix(path: str) -> np.ndarray:
    try:
        lines = Path(path).expanduser().read_text("utf-8-sig").strip().splitlines()
        return np.array([re.split(r"\s*[,;]\s*|\s+", line.strip()) for line in lines], dtype=float)
    except OSError as error:
        raise argparse.ArgumentTypeError(f"{path} cannot be read: {error.strerror}") from None
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{path} must be text with the same number of numbers on every line, and no header"
        ) from None


def _with_link(name: str, link: str) -> Any:
    """The family with another link. It must be one that statsmodels' families can spell, for the report."""
    family = likelihood_of(name)
    if choice("link", link, LINKS) == family.link.name:
        return name
    if not family.statsmodels or family.estimated:
        raise GssError(f"--family {name} takes only the {family.link} link. Leave out --link.")
    return with_link(family, Link.named(link))


def _one_of(choices: Iterable[str], meaning: str) -> dict[str, Any]:
    """The library checks the value, and suggests the nearest."""
    return {"metavar": "NAME", "help": f"{meaning}: {', '.join(choices)}"}


# Each table is keyed by the name of the library's keyword.
FITTING: Options = {
    "family": _one_of(family_names(), "the response's distribution (default gaussian)"),
    "quantile": {"type": float, "metavar": "P", "help": "the level, for --family quantile (default 0.5)"},
    "method": _one_of(METHODS, "how smoothing is chosen (default gml)"),
    "alpha": {
        "type": float,
        "metavar": "A",
        "help": "inflate the degrees of freedom in gcv and ubr, as by 1.4",
    },
    "sigma": {
        "type": float,
        "metavar": "S",
        "help": "the known error standard deviation, for ubr, discrepancy and hall_titterington",
    },
    "folds": {
        "type": _folds,
        "metavar": "K|COLUMN",
        "help": "for kfold, the number of folds (default 10), or the column that gives each row's",
    },
    "weights": {"metavar": "COLUMN", "help": "the rows' precisions, or a proportion's trials"},
    "ar1": {
        "type": _correlation,
        "metavar": "R",
        "help": "the correlation of consecutive errors, or estimate",
    },
    "order": {"metavar": "COLUMN", "help": "the rows' times, for --ar1"},
    "groups": {"metavar": "COLUMN", "help": "what tells independent series apart, for --ar1"},
    "variance_by": {"metavar": "COLUMN", "help": "estimate an error variance for each of its levels"},
    "covariance": {
        "type": _matrix,
        "metavar": "FILE",
        "help": "the errors' covariance up to a factor: a line of numbers for each row, without a header",
    },
    "vcov": _one_of(VCOVS, "where standard errors come from (default model)"),
    "clusters": {"metavar": "COLUMN", "help": "allow for correlated errors within its levels"},
    "solver": _one_of(SOLVERS, "the solver (default auto)"),
    "effort": _one_of(EFFORTS, "how much work the basis may cost (default normal)"),
    "average": _one_of(AVERAGES, "what the terms average to zero over (default data)"),
    "spread": {
        "metavar": "FORMULA",
        "help": 'terms for log sigma or the log dispersion, as "~ s(x)", or auto',
    },
    "zeros": {
        "metavar": "FORMULA",
        "help": "terms for the log odds of an extra zero, in a zero-inflated family",
    },
    "missing": _one_of(MISSINGS, "what a row with a gap causes (default drop)"),
}
LINKING: Options = {"link": _one_of(LINKS, "in place of the family's usual link")}
FIXING: Options = {
    "smoothing": {
        "type": _smoothing,
        "action": "append",
        "metavar": "[TERM=]VALUE",
        "help": "hold lambda/theta fixed, for all terms or (repeatable) for one term or subspace",
    },
    "df": {"type": float, "metavar": "N", "help": "a target for the degrees of freedom, with the intercept"},
    "bounds": {
        "type": _limit,
        "nargs": 2,
        "metavar": ("LOWER", "UPPER"),
        "help": "limits that the prediction keeps over the whole domain; either may be none",
    },
}
SELECTING: Options = {
    "rule": _one_of(RULES, "what decides (default test)"),
    "level": {
        "type": float,
        "metavar": "P",
        "help": "the chance of keeping any false interaction (default 0.05)",
    },
    "keep": {"action": "append", "metavar": "TERM", "help": "a term that must stay (repeatable)"},
    "seed": {"type": int, "metavar": "N", "help": "for the tests' Monte Carlo draws (default 0)"},
    "robust": {
        "action": argparse.BooleanOptionalAction,
        "help": "whether the tests allow for uneven and non-Gaussian errors (they do by default)",
    },
}
PREDICTING: Options = {
    "terms": {
        "action": "append",
        "metavar": "TERM",
        "help": "give the sum of these terms alone (repeatable)",
    },
    "part": {"metavar": "NAME", "help": "what to predict: mean (the default), spread, zeros or a class"},
    "scale": _one_of(("response", "link"), "the scale of a family's predictions (default response)"),
    "unseen": _one_of(("raise", "population"), "what a level that was not fitted gets (default raise)"),
    "outside": _one_of(OUTSIDES, "what a value beyond the range fitted gets (default extend)"),
}
INTERVALS: Options = {
    "kind": _one_of(KINDS, "the kind of interval (default mean)"),
    "level": {"type": float, "metavar": "P", "help": "the intervals' coverage (default 0.95)"},
    "draws": {"type": int, "metavar": "N", "help": "the number of draws, for simultaneous and bootstraps"},
    "seed": {"type": int, "metavar": "N", "help": "for those draws (default 0)"},
}
# Each gives a column for each class or level, in place of the mean.
LAWS: Options = {
    "probabilities": {"action": "store_true", "default": None, "help": "give the chance of each class"},
    "quantiles": {
        "type": float,
        "nargs": "+",
        "metavar": "P",
        "help": "give these quantiles of the response",
    },
    "survival": {
        "type": float,
        "nargs": "+",
        "metavar": "T",
        "help": "give the chance of lasting to these times",
    },
}
READING: Options = {
    "encoding": {"metavar": "NAME", "help": "such as utf-8 or cp1252"},
    "delimiter": {"metavar": "MARK", "help": "one character, tab or space"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, a point or a comma"},
    "sheet": {"metavar": "NAME", "help": "a workbook's sheet, by name or by position from 1"},
    "header_row": {"type": int, "metavar": "N", "help": "the line that holds the names, counted from 1"},
}
# The fitting options that name a column of the data.
COLUMNS = tuple(name for name, settings in FITTING.items() if settings.get("metavar") == "COLUMN")

_EXAMPLES = {
    "fit": """
  gss-py fit trial.csv "y ~ s(dose) + s(age) + ti(dose, age) + lin(sex)"
  gss-py fit trial.xlsx "log(y) ~ s(dose)" --sheet May --report report.html
  gss-py fit trial.csv "y ~ s(dose)" --method gcv --save model.gss --json
  gss-py fit trial.csv "(y > 3) ~ s(dose) + sex" --family binomial
  gss-py fit trial.csv "y ~ s(dose)" --ar1 estimate --groups sex""",
    "select": """
  gss-py select trial.csv "y ~ (s(dose) + s(age) + s(mass))**2" --report selection.html
  gss-py select trial.csv "y ~ s(dose)*s(age)" --keep "s(dose)" --save model.gss""",
    "predict": """
  gss-py predict model.gss new.csv
  gss-py predict model.gss new.csv --interval --kind observation -o predictions.csv""",
}


class _Parser(argparse.ArgumentParser):
    """Its errors are worded and reported like any other mistake."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation would stop working when a later option shares it.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise GssError(f"{message[0].upper()}{message[1:].rstrip('.')}. See {self.prog} --help.")

    def _print_message(self, message: str, file: Any = None) -> None:
        """The help and the version, of which argparse would not report a failed write."""
        console.write_text(message)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        arguments, surplus = super().parse_known_args(args, namespace)
        if surplus and surplus[0].startswith("--"):
            unknown = surplus[0].partition("=")[0]
            flags = [flag for action in self._actions for flag in action.option_strings]
            raise GssError(
                f"{self.prog} has no option {unknown}.{suggestion(unknown, flags)} See {self.prog} --help."
            )
        if surplus:
            self.error(
                f"{' '.join(surplus)!r} is left over. Put a formula, or a path with spaces, in double quotes"
            )
        return arguments, surplus


def read_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="gss-py",
        description="Fit smoothing-spline ANOVA models to CSV, TSV, Excel and Parquet files.",
        epilog="examples:" + "".join("\n" + text.splitlines()[1] for text in _EXAMPLES.values()),
    )
    parser.add_argument("--version", action="version", version=f"gss-py {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary, epilog="examples:" + _EXAMPLES[name]
        )

    _add_fitting(command("fit", "Fit a formula and print its summary."), FIXING)
    _add_fitting(command("select", "Reduce a formula to the terms that the data support."), SELECTING)
    _add_predicting(command("predict", "Add a saved model's predictions to a table."))
    arguments = parser.parse_args(argv)
    for name in vars(arguments).keys() & {"formula", "keep", "terms", "sheet", "title", *COLUMNS}:
        setattr(arguments, name, _as_typed(getattr(arguments, name)))
    if getattr(arguments, "link", None) is not None:
        arguments.family = _with_link(arguments.family or "gaussian", arguments.link)
    return arguments


def _as_typed(value: Any) -> Any:
    """Under an ASCII locale Python leaves other letters as escaped bytes. Paths must keep those."""
    if isinstance(value, list):
        return [_as_typed(item) for item in value]
    return value and value.encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def given(arguments: argparse.Namespace, *tables: Options) -> dict[str, Any]:
    """The keywords of these tables that the user set."""
    values = {name: getattr(arguments, name) for table in tables for name in table}
    return {name: value for name, value in values.items() if value is not None}


def _add_fitting(parser: argparse.ArgumentParser, own: Options) -> None:
    parser.usage = "%(prog)s DATA FORMULA [options]"
    parser.add_argument("data", metavar="DATA", help="a CSV, TSV, Excel or Parquet file")
    parser.add_argument("formula", metavar="FORMULA", help='such as "y ~ s(x)", in double quotes')
    output = parser.add_argument_group("output")
    output.add_argument("--report", metavar="FILE", help="write the HTML report")
    output.add_argument("--title", metavar="TEXT", help="the report's title")
    output.add_argument("--save", metavar="FILE", help="write the model, for predict")
    output.add_argument("--no-rows", action="store_true", help="leave the data's rows out of that file")
    output.add_argument("--json", action="store_true", help="print the results as JSON")
    _add_group(parser, "fitting", {**own, **FITTING, **LINKING})
    _add_reading(parser)


def _add_predicting(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL DATA [options]"
    parser.add_argument("model", metavar="MODEL", help="a file written by --save")
    parser.add_argument("data", metavar="DATA", help="a CSV, TSV, Excel or Parquet file")
    output = parser.add_argument_group("output")
    output.add_argument("-o", "--output", metavar="FILE", help="write here instead of to standard output")
    output.add_argument("--json", action="store_true", help="write JSON instead of CSV")
    output.add_argument("--interval", action="store_true", help="add the columns se, lower and upper")
    _add_group(parser, "predicting", {**PREDICTING, **INTERVALS, **LAWS})
    _add_reading(parser)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    order = _add_group(
        parser, "reading DATA (each is detected if left out)", READING
    ).add_mutually_exclusive_group()
    for name, first, date in (("--dayfirst", True, "3 April"), ("--monthfirst", False, "March 4")):
        order.add_argument(
            name, dest="dayfirst", action="store_const", const=first, help=f"03/04/2021 is {date}"
        )


def _add_group(parser: argparse.ArgumentParser, title: str, options: Options) -> Any:
    group = parser.add_argument_group(title)
    for name, settings in options.items():
        group.add_argument(as_flag(name), **settings)
    return group
