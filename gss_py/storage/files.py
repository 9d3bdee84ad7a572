"""Saving and loading, step by step."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gss_py.arguments import flag
from gss_py.engine.threads import single_threaded_blas
from gss_py.errors import GssError, marked, option, warn
from gss_py.fitting.scattering import for_saving
from gss_py.posterior.model import Model
from gss_py.storage import archive, version1, versions
from gss_py.storage.codec import Decoder, Encoder
from gss_py.storage.context import (
    check_functions,
    describe_formula,
    read_formula,
    read_functions,
    sample_predictions,
)
from gss_py.storage.damage import Damaged, blaming_the_file, require
from gss_py.storage.paths import PathLike, as_path, output_path
from gss_py.storage.schema import kind_names


@single_threaded_blas()
def save(record: Any, path: PathLike, *, rows: bool = True) -> None:
    """Write a model or another result's record, replacing any file at `path` only once it is complete."""
    file, encoder = output_path(path), Encoder()
    reference = encoder.encode(_kept(record, flag("rows", rows)))
    samples = encoder.encode(
        [(part, sample_predictions(part)) for part in encoder.parts if isinstance(part, Model)]
    )
    document = {
        **versions.header(),
        "formulas": [describe_formula(formula) for formula in encoder.formulas],
        "functions": encoder.functions,
        "objects": encoder.objects,
        "record": reference,
        "samples": samples,
    }
    archive.write(file, document, encoder.arrays)
    if not rows and record.solver == "exact" and record.design.subspaces:
        warn(
            f"{file} has no table of rows, but the exact solver has a knot at every row, so the data can "
            f"still be worked out from it. To share less, fit with {option('solver', 'lowrank')}."
        )


def _kept(record: Any, rows: bool) -> Any:
    if not isinstance(record, Model):
        if rows:
            return record
        raise GssError("Only a regression can be saved without its rows. Leave out rows=False.")
    bare = for_saving(record, rows)
    bare = bare if rows else bare.without_rows()
    # A copy would search for it again, and a loaded model must keep the one in its file.
    vars(bare)["guarded_sigma"] = record.guarded_sigma
    return bare


def load(path: PathLike, *, context: Mapping[str, Any] | None = None) -> Model:
    """The model of a regression, and nothing else."""
    content = load_any(path, context=context)
    if not isinstance(content, Model):
        name = kind_names()[type(content)]
        raise GssError(
            f"{path} holds a result of the kind {name!r}, not a regression. Open it with gss.load."
        )
    return content


@single_threaded_blas()
def load_any(path: PathLike, *, context: Mapping[str, Any] | None = None) -> Any:
    """A model or a record. `context` supplies the functions that it was given; constants are in the file."""
    file = as_path(path)
    try:
        document, arrays = archive.read(file, versions.accepted)
        # Impossible numbers are for the checks to report.
        with blaming_the_file(), np.errstate(all="ignore"):
            if document["version"] == 1:
                document, arrays = version1.converted(document, arrays)
            return _read(document, arrays, context)
    except Damaged as error:
        raise GssError(f"{file} is damaged: {error}. Copy or save it again.") from error
    except GssError as error:
        raise type(error)(f"{file} cannot be loaded. {marked(error)}") from error


def _read(document: versions.Document, arrays: list[Any], context: Mapping[str, Any] | None) -> Any:
    for key in sorted(document.keys() - versions.KEYS):
        raise versions.too_new(f"has the key {key!r}")
    formulas = [read_formula(description, context) for description in document["formulas"]]
    functions = read_functions(document["functions"], context, "It")
    decoder = Decoder(formulas, functions, arrays, document["objects"])
    record = decoder.decode(document["record"])
    require(type(record) in kind_names() and hasattr(record, "notes"), "it holds no result")
    for model, sample in decoder.decode(document["samples"]):
        check_functions(model, sample)
    return record
