"""What `fit`, `select` and `predict` do. Everything that can be checked is, before the data are read."""

import json
from argparse import Namespace
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from gss_py import selection
from gss_py.cli import console, tables
from gss_py.cli.arguments import FITTING, FIXING, INTERVALS, PREDICTING, READING, SELECTING, flag, given
from gss_py.cli.spelling import for_command_line
from gss_py.data.files import read_numbered
from gss_py.data.table import columns_read, under_names
from gss_py.errors import GssError
from gss_py.fit import Fit, ssanova
from gss_py.formula import parse
from gss_py.model import storage
from gss_py.model.options import Options
from gss_py.model.storage.paths import as_path, output_path, writing

_NOT_TEXT = (".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".gz", ".zip")
_TABLES = (".csv", ".tsv", *_NOT_TEXT[:5])


class _Data:
    """The file as it was read, and `by_line` for the library, whose messages then cite the file's lines."""

    def __init__(self, arguments: Namespace, names: list[str], to_copy: bool = False) -> None:
        options = {**given(arguments, READING), "dayfirst": arguments.dayfirst}
        self.frame, lines = read_numbered(arguments.data, names, to_copy=to_copy, **options)
        self.by_line = under_names(self.frame, names).set_axis(lines)


def fit(arguments: Namespace) -> None:
    options = given(arguments, FITTING, FIXING)
    if "smoothing" in options:
        options["smoothing"] = _smoothing(options["smoothing"])
    data = _training_data(arguments, options)
    result = ssanova(arguments.formula, data.by_line, **options)
    _write_files(arguments, result, result, data)
    if arguments.json:
        _print_json(_reworded(result).summary().to_dict())
    else:
        console.write_text(f"{_reworded(result).summary()}\n")


def select(arguments: Namespace) -> None:
    options = given(arguments, FITTING)
    data = _training_data(arguments, options)
    result = selection.select(arguments.formula, data.by_line, **options, **given(arguments, SELECTING))
    _write_files(arguments, result.fit, result, data)
    summary = _reworded(result.fit).summary()
    if arguments.json:
        steps = json.loads("".join(tables.as_json(result.table.reset_index())))
        described = {
            "formula": result.formula,
            "rule": result.rule,
            "level": result.level,
            "seed": result.seed,
        }
        _print_json({**described, "terms": result.terms, "steps": steps, "fit": summary.to_dict()})
    else:
        console.write_text(f"{for_command_line(repr(result))}\n\n{summary}\n")


def predict(arguments: Namespace) -> None:
    for name in given(arguments, INTERVALS):
        _require_beside(flag(name), "--interval", arguments.interval)
    output = None if arguments.output in (None, "-") else _prediction_file(arguments)
    model = storage.load(arguments.model)
    weights = [model.options.weights] if arguments.kind == "observation" and model.options.weights else []
    data = _Data(arguments, [*model.design.schema.columns, *weights], to_copy=True)
    if arguments.interval:
        results = Fit(model).interval(data.by_line, **given(arguments, PREDICTING, INTERVALS))
    else:
        results = Fit(model).predict(data.by_line, **given(arguments, PREDICTING)).to_frame()
    table = tables.beside(data.frame, results)
    delimiter = "\t" if output and output.suffix.lower() == ".tsv" else ","
    pieces = tables.as_json(table) if arguments.json else tables.as_csv(table, delimiter)
    if output is None:
        console.write_data(pieces)
        return
    with writing(output) as stream:
        stream.writelines(piece.encode("utf-8") for piece in pieces)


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
    Options.checked(**options)
    formula = parse(arguments.formula)
    names = columns_read([formula.response, *formula.variables, *formula.offsets])
    return _Data(arguments, names + ([arguments.weights] if arguments.weights else []))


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


def _require_beside(option: str, other: str, satisfied: object) -> None:
    if not satisfied:
        raise GssError(f"{option} has no effect without {other}. Add that, or leave it out.")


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
        rows = result._model.training_rows("saving")
        labels = data.frame.index[data.by_line.index.get_indexer(rows.index)]
        model = replace(result._model, rows=replace(rows, index=labels))
        storage.save(model, arguments.save, rows=not arguments.no_rows)
    if arguments.report:
        page = reported.report(title=arguments.title)
        with writing(as_path(arguments.report)) as stream:
            stream.write(page.encode("utf-8", "replace"))


def _reworded(result: Fit) -> Fit:
    """The same fit with its notes in terms of flags. It is only copied if that changes them."""
    notes = tuple(map(for_command_line, result.notes))
    return result if notes == result._model.notes else Fit(replace(result._model, notes=notes))


def _print_json(content: Mapping[str, Any]) -> None:
    console.write_data([json.dumps(content, indent=2, allow_nan=False), "\n"])
