"""What `fit`, `select` and `predict` do. Everything that can be checked is, before the data are read."""

import json
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from gss_py import selection, storage
from gss_py.cli import console, tables
from gss_py.cli.arguments import (
    COLUMNS,
    FITTING,
    FIXING,
    INTERVALS,
    LAWS,
    PREDICTING,
    READING,
    SELECTING,
    given,
)
from gss_py.data.files import read_numbered
from gss_py.data.files.blocks import TableFiles, is_large
from gss_py.data.files.options import ReadingOptions
from gss_py.data.files.wanted import Wanted
from gss_py.data.large.blocks import FileBlocks
from gss_py.data.large.tally import Tally
from gss_py.data.prediction import wanted_to_predict
from gss_py.data.structure import Structure
from gss_py.data.table import require_columns, under_names
from gss_py.data.training import Recipe
from gss_py.errors import GssError, Message, as_flag, option
from gss_py.fit import Fit, ssanova
from gss_py.fitting.parts import with_given_parts
from gss_py.formula import parse
from gss_py.formula.dot import has_dot
from gss_py.notes import Note
from gss_py.options import Options
from gss_py.storage.paths import as_path, output_path, writing

_NOT_TEXT = (".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".gz", ".zip")
_TABLES = (".csv", ".tsv", *_NOT_TEXT[:5])


class _Data:
    """A file or a folder. The library is given its rows by line, so that its messages cite the lines."""

    def __init__(self, arguments: Namespace, wanted: Wanted) -> None:
        self.path, self.wanted, self.is_large = arguments.data, wanted, is_large(arguments.data)
        self._options = ReadingOptions(**given(arguments, READING) | {"dayfirst": arguments.dayfirst})
        self._table: tuple[pd.DataFrame, pd.Index] | None = None

    def to_fit(self) -> Any:
        if self.is_large:
            return FileBlocks(self.path, self._options, by_line=True)
        frame, lines, names = read_numbered(self.path, self.wanted, self._options)
        require_columns(names, self.wanted.names or (), loose=True)
        self._table = frame, lines
        return self.by_line(frame, lines)

    def to_copy(self) -> Iterator[tuple[pd.DataFrame, pd.Index]]:
        """Every column, and the rows' lines: whole, or in blocks."""
        if not self.is_large:
            yield read_numbered(self.path, self.wanted, self._options)[:2]
            return
        files = TableFiles(self.path, self.wanted, self._options)
        files.settle()
        for piece in files.pieces("Predicting"):
            yield piece.frame, piece.lines

    def by_line(self, frame: pd.DataFrame, lines: pd.Index) -> pd.DataFrame:
        # The lines' levels go unnamed, or a folder's "file" and "row" would pass for columns.
        return under_names(frame, self.wanted.names or ()).set_axis(lines.set_names([None] * lines.nlevels))

    def labels(self, lines: pd.Index) -> pd.Index:
        """The labels that these lines have in Python."""
        frame, every = self._table or read_numbered(self.path, self.wanted, self._options)[:2]
        return frame.index[every.get_indexer(lines)]


def fit(arguments: Namespace) -> None:
    options = given(arguments, FITTING, FIXING)
    if "smoothing" in options:
        options["smoothing"] = _smoothing(options["smoothing"])
    data = _training_data(arguments, options)
    result = ssanova(arguments.formula, data.to_fit(), **options)
    _write_files(arguments, result, result, data)
    if arguments.json:
        _print_json(_reworded(result).summary().to_dict())
    else:
        console.write_text(f"{_reworded(result).summary()}\n")


def select(arguments: Namespace) -> None:
    options = given(arguments, FITTING)
    data = _training_data(arguments, options)
    result = selection.select(arguments.formula, data.to_fit(), **options, **given(arguments, SELECTING))
    _write_files(arguments, result.fit, result, data)
    summary = _reworded(result.fit).summary()
    if arguments.json:
        steps = json.loads("".join(tables.as_json([result.table.reset_index()])))
        described = {
            "formula": result.formula,
            "rule": result.rule,
            "level": result.level,
            "seed": result.seed,
        }
        _print_json({**described, "terms": result.terms, "steps": steps, "fit": summary.to_dict()})
    else:
        rule = Message(option("rule", result.rule)).on_command_line
        console.write_text(f"{result._text(rule)}\n\n{summary}\n")


def predict(arguments: Namespace) -> None:
    for name in given(arguments, INTERVALS):
        _require_beside(as_flag(name), "--interval", arguments.interval)
    if laws := list(given(arguments, LAWS)):
        others = [
            *laws[1:],
            *["interval"] * (arguments.interval and not arguments.survival),
            *given(arguments, INTERVALS).keys() - {"level"},
            *given(arguments, PREDICTING).keys() & {"terms", "scale"},
        ]
        for other in others:
            raise GssError(f"{as_flag(laws[0])} does not go with {as_flag(other)}. Run them one at a time.")
    output = None if arguments.output in (None, "-") else _prediction_file(arguments)
    model = storage.load(arguments.model)
    observed = (
        [model.options.weights, model.options.variance_by]
        if arguments.kind == "observation" or arguments.quantiles
        else []
    )
    observed += model.design.formula.strata if laws else ()
    wanted = wanted_to_predict(model.design.schema, [*model.design.schema.columns, *filter(None, observed)])
    data = _Data(arguments, replace(wanted, copy="json" if arguments.json else "csv"))
    if data.is_large and arguments.kind == "simultaneous":
        raise GssError(
            f"--kind simultaneous needs all its rows at once, and {data.path} is read in blocks. Give a "
            "smaller file, such as a grid over the predictors."
        )
    blocks = _predicted(arguments, Fit(model), data)
    # A mistake is most often in the first block, and nothing is written before that is done.
    blocks = chain([next(blocks)], blocks)
    delimiter = "\t" if output and output.suffix.lower() == ".tsv" else ","
    pieces = tables.as_json(blocks) if arguments.json else tables.as_csv(blocks, delimiter)
    if output is None:
        console.write_data(pieces)
        return
    with writing(output) as stream:
        stream.writelines(piece.encode("utf-8") for piece in pieces)


def _predicted(arguments: Namespace, fit: Fit, data: _Data) -> Iterator[pd.DataFrame]:
    """Each block of the data with its results beside it."""
    tally = Tally()
    for frame, lines in data.to_copy():
        with tally.block(len(frame)):
            if given(arguments, LAWS):
                results = _law(arguments, fit, data.by_line(frame, lines))
            elif arguments.interval:
                results = fit.interval(data.by_line(frame, lines), **given(arguments, PREDICTING, INTERVALS))
            else:
                results = fit.predict(data.by_line(frame, lines), **given(arguments, PREDICTING)).to_frame()
            table = tables.beside(frame, results)
        if not data.is_large:
            tally.warn()
        yield table
    if data.is_large:
        tally.warn()


def _law(arguments: Namespace, fit: Fit, rows: pd.DataFrame) -> pd.DataFrame:
    options = given(arguments, PREDICTING)
    if arguments.probabilities:
        return fit.probabilities(rows, **options).add_prefix("probability_")
    if arguments.survival:
        level = (0.95 if arguments.level is None else arguments.level) if arguments.interval else None
        table = fit.survival(rows, arguments.survival, level=level, **options)
        labels = [label if level else ("fit", label) for label in table.columns]
        return table.set_axis(
            [f"{'survival' if part == 'fit' else part}_{time:g}" for part, time in labels], axis=1
        )
    return fit.quantiles(rows, arguments.quantiles, **options).add_prefix("quantile_")


def _training_data(arguments: Namespace, options: Mapping[str, Any]) -> _Data:
    _require_beside("--title", "--report", arguments.title is None or arguments.report)
    _require_beside("--no-rows", "--save", not arguments.no_rows or arguments.save)
    outputs = {"--report": arguments.report, "--save": arguments.save}
    for name, file in _checked_outputs(outputs, {"DATA": arguments.data}).items():
        if file.suffix.lower() in _TABLES:
            raise GssError(
                f"{name} does not write a table, so {file} would be spoilt or misnamed. "
                f"Give a name such as {'report.html' if name == '--report' else 'model.gss'}."
            )
    if "~" in arguments.data and "~" not in arguments.formula and not as_path(arguments.data).exists():
        raise GssError("The data come first, and then the formula. Swap the two.")
    checked = Options.checked(**options)
    if has_dot(arguments.formula):
        return _Data(arguments, Wanted())
    formula = with_given_parts(parse(arguments.formula), checked, None)
    structure = Structure(**{name: options[name] for name in (options.keys() & COLUMNS) - {"weights"}})
    if isinstance(options.get("folds"), str):
        structure = replace(structure, folds=options["folds"])
    return _Data(arguments, Recipe(formula, options.get("weights"), structure=structure).wanted)


def _prediction_file(arguments: Namespace) -> Path:
    [file] = _checked_outputs(
        {"-o": arguments.output}, {"MODEL": arguments.model, "DATA": arguments.data}
    ).values()
    suffix = file.suffix.lower()
    if suffix in _NOT_TEXT:
        raise GssError(f"-o writes text, not a {suffix} file. Give a name that ends in .csv or .tsv.")
    if suffix == ".json" and not arguments.json:
        raise GssError(f"{file} would hold CSV. Add --json, or give a name that ends in .csv.")
    return file


def _require_beside(flag: str, other: str, satisfied: object) -> None:
    if not satisfied:
        raise GssError(f"{flag} has no effect without {other}. Add that, or leave it out.")


def _checked_outputs(outputs: Mapping[str, str | None], inputs: Mapping[str, str]) -> dict[str, Path]:
    """The files that are asked for, of which none is an input, or another of them."""
    files = {name: output_path(path) for name, path in outputs.items() if path is not None}
    taken = {name: as_path(path) for name, path in inputs.items()}
    for name, file in files.items():
        for other, path in taken.items():
            if _same_file(file, path):
                raise GssError(
                    f"{name} {file} would overwrite the file given as {other}. Choose another name."
                )
            if (
                path.is_dir()
                and file.suffix.lower() in _TABLES
                and file.resolve().is_relative_to(path.resolve())
            ):
                raise GssError(
                    f"{name} {file} would become part of the folder given as {other}. Put it elsewhere."
                )
        taken[name] = file
    return files


def _same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second) and first.is_file()
    except OSError:
        return first.resolve() == second.resolve()


def _smoothing(settings: Iterable[tuple[str | None, float]]) -> float | dict[str, float]:
    settings = list(settings)
    by_label = {label: value for label, value in settings if label is not None}
    if len(by_label) == len(settings):
        return by_label
    if len(settings) > 1:
        raise GssError("Give --smoothing once as a number, or once for each term as TERM=VALUE.")
    return settings[0][1]


def _write_files(arguments: Namespace, result: Fit, reported: Fit | selection.Selection, data: _Data) -> None:
    """Before anything is printed, so that a closed pipe loses nothing."""
    if arguments.save:
        # In Python, results should line up with the frame that `read_table` gives.
        model, rows = result._model, result._model.training_rows("saving")
        if not model.is_sampled:
            model = model.observing(rows=replace(rows, index=data.labels(rows.index)))
        storage.save(model, arguments.save, rows=not arguments.no_rows)
    if arguments.report:
        page = reported.report(title=arguments.title)
        with writing(as_path(arguments.report)) as stream:
            stream.write(page.encode("utf-8", "replace"))


def _reworded(result: Fit) -> Fit:
    """The same fit with its notes in terms of flags. It is only copied if that changes them."""
    notes = tuple(Note(note.code, note.on_command_line) for note in result.notes)
    return result if notes == result._model.notes else Fit(replace(result._model, notes=notes))


def _print_json(content: Mapping[str, Any]) -> None:
    console.write_data([json.dumps(content, indent=2, allow_nan=False), "\n"])
