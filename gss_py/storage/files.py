"""Saving and loading, step by step."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from gss_py.arguments import flag
from gss_py.engine.threads import single_threaded_blas
from gss_py.errors import GssError, warn
from gss_py.formula import Formula
from gss_py.posterior.model import Model
from gss_py.storage import archive, versions
from gss_py.storage.checks import check_model
from gss_py.storage.codec import Decoder, Encoder, parts
from gss_py.storage.context import (
    check_functions,
    describe_formula,
    read_formula,
    read_functions,
    sample_predictions,
)
from gss_py.storage.damage import Damaged, blaming_the_file, require
from gss_py.storage.paths import PathLike, as_path, output_path
from gss_py.storage.records import RECORDS


@single_threaded_blas()
def save(model: Model, path: PathLike, *, rows: bool = True) -> None:
    """Write the model, replacing any file at `path` only once the new one is complete."""
    file, formula = output_path(path), model.design.formula
    encoder = Encoder([formula])
    document = {
        "formula": describe_formula(formula),
        "model": encoder.encode(replace(model, source=None) if flag("rows", rows) else model.without_rows()),
        "sample": encoder.encode(sample_predictions(model)),
    }
    _write(file, document, encoder)
    if not rows and model.solver == "exact" and model.design.subspaces:
        warn(
            f"{file} has no table of rows, but the exact solver has a knot at every row, so the data can "
            "still be worked out from it. To share less, fit with solver='lowrank'."
        )


@single_threaded_blas()
def save_record(record: Any, path: PathLike) -> None:
    """Write an instance of a `storable` class, with any models that it holds."""
    file, formulas = output_path(path), parts(record, Formula)
    encoder = Encoder(formulas)
    document = {
        "formulas": [describe_formula(formula) for formula in formulas],
        "record": encoder.encode(record),
        "samples": encoder.encode([sample_predictions(model) for model in parts(record, Model)]),
    }
    _write(file, {**document, "functions": list(encoder.functions)}, encoder)


def _write(file: Path, document: versions.Document, encoder: Encoder) -> None:
    archive.write(file, {**versions.header(), **document, "objects": encoder.objects}, encoder.arrays)


def load(path: PathLike, *, context: Mapping[str, Any] | None = None) -> Model:
    """The model of a regression, and nothing else."""
    content = load_any(path, context=context)
    if not isinstance(content, Model):
        [name] = (name for name, cls in RECORDS.items() if cls is type(content))
        raise GssError(
            f"{path} holds a result of the kind {name!r}, not a regression. Open it with gss.load."
        )
    return content


@single_threaded_blas()
def load_any(path: PathLike, *, context: Mapping[str, Any] | None = None) -> Any:
    """A model or a record. `context` supplies the functions that it was given; constants are in the file."""
    file = as_path(path)
    try:
        document, arrays = archive.read(file, versions.upgraded)
        with blaming_the_file():
            return (_read_record if "record" in document else _read_model)(document, arrays, context)
    except Damaged as error:
        raise GssError(f"{file} is damaged: {error}. Copy or save it again.") from error
    except GssError as error:
        raise type(error)(f"{file} cannot be loaded. {error}") from error


def _read_model(document: versions.Document, arrays: list[Any], context: Mapping[str, Any] | None) -> Model:
    decoder = Decoder([read_formula(document["formula"], context)], {}, arrays, document["objects"])
    model = check_model(decoder.decode(document["model"]))
    check_functions(model, decoder.decode(document.get("sample")))
    return model


def _read_record(document: versions.Document, arrays: list[Any], context: Mapping[str, Any] | None) -> Any:
    formulas = [read_formula(description, context) for description in document["formulas"]]
    functions = read_functions(document["functions"], context, "It")
    decoder = Decoder(formulas, functions, arrays, document["objects"])
    record = decoder.decode(document["record"])
    require(type(record) in RECORDS.values(), "it holds no result")
    for model, sample in zip(parts(record, Model), decoder.decode(document["samples"]), strict=True):
        check_functions(check_model(model), sample)
    for part in reversed(parts(record, tuple(RECORDS.values()))):
        if hasattr(part, "check"):
            part.check()
    return record
