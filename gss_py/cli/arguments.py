"""The commands and their options. An option that is left out takes the library's default."""

import argparse
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from gss_py._version import __version__
from gss_py.errors import GssError, suggestion
from gss_py.inference.elimination import RULES
from gss_py.inference.intervals import KINDS
from gss_py.model.options import METHODS, SOLVERS

Options = dict[str, dict[str, Any]]


def _smoothing(text: str) -> tuple[str | None, float]:
    label, equals, value = text.rpartition("=")
    try:
        return label.strip() if equals else None, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f'{text!r} is neither a number nor like "s(x)=0.01"') from None


def _one_of(choices: Iterable[str], meaning: str) -> dict[str, Any]:
    """The library checks the value, and suggests the nearest."""
    return {"metavar": "NAME", "help": f"{meaning}: {', '.join(choices)}"}


# Each table is keyed by the name of the library's keyword.
FITTING: Options = {
    "method": _one_of(METHODS, "how smoothing is chosen (default gml)"),
    "alpha": {
        "type": float,
        "metavar": "A",
        "help": "inflate the degrees of freedom in gcv and ubr, as by 1.4",
    },
    "sigma": {
        "type": float,
        "metavar": "S",
        "help": "the known error standard deviation, for ubr and discrepancy",
    },
    "folds": {"type": int, "metavar": "K", "help": "the number of folds for kfold (default 10)"},
    "weights": {"metavar": "COLUMN", "help": "the rows' precisions"},
    "solver": _one_of(SOLVERS, "the solver (default auto)"),
    "missing": _one_of(("drop", "raise"), "what a row with a gap causes (default drop)"),
}
FIXING: Options = {
    "smoothing": {
        "type": _smoothing,
        "action": "append",
        "metavar": "[TERM=]VALUE",
        "help": "hold lambda/theta fixed, for all terms or (repeatable) for one term or subspace",
    },
    "df": {"type": float, "metavar": "N", "help": "a target for the degrees of freedom, with the intercept"},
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
}
PREDICTING: Options = {
    "terms": {
        "action": "append",
        "metavar": "TERM",
        "help": "give the sum of these terms alone (repeatable)",
    },
    "unseen": _one_of(("raise", "population"), "what a level that was not fitted gets (default raise)"),
}
INTERVALS: Options = {
    "kind": _one_of(KINDS, "the kind of interval (default mean)"),
    "level": {"type": float, "metavar": "P", "help": "the intervals' coverage (default 0.95)"},
    "draws": {"type": int, "metavar": "N", "help": "the number of draws, for simultaneous and bootstrap"},
    "seed": {"type": int, "metavar": "N", "help": "for those draws (default 0)"},
}
READING: Options = {
    "encoding": {"metavar": "NAME", "help": "such as utf-8 or cp1252"},
    "delimiter": {"metavar": "MARK", "help": "one character, tab or space"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, a point or a comma"},
    "sheet": {"metavar": "NAME", "help": "a workbook's sheet, by name or by position from 1"},
    "header_row": {"type": int, "metavar": "N", "help": "the line that holds the names, counted from 1"},
}

_EXAMPLES = {
    "fit": """
  gss-py fit trial.csv "y ~ s(dose) + s(age) + ti(dose, age) + lin(sex)"
  gss-py fit trial.xlsx "log(y) ~ s(dose)" --sheet May --report report.html
  gss-py fit trial.csv "y ~ s(dose)" --method gcv --save model.gss --json""",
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
    for name in vars(arguments).keys() & {"formula", "weights", "keep", "terms", "sheet", "title"}:
        setattr(arguments, name, _as_typed(getattr(arguments, name)))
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


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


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
    _add_group(parser, "fitting", {**own, **FITTING})
    _add_reading(parser)


def _add_predicting(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL DATA [options]"
    parser.add_argument("model", metavar="MODEL", help="a file written by --save")
    parser.add_argument("data", metavar="DATA", help="a CSV, TSV, Excel or Parquet file")
    output = parser.add_argument_group("output")
    output.add_argument("-o", "--output", metavar="FILE", help="write here instead of to standard output")
    output.add_argument("--json", action="store_true", help="write JSON instead of CSV")
    output.add_argument("--interval", action="store_true", help="add the columns se, lower and upper")
    _add_group(parser, "predicting", {**PREDICTING, **INTERVALS})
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
        group.add_argument(flag(name), **settings)
    return group
