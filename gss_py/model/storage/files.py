"""Saving and loading, step by step."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gss_py.engine.threads import single_threaded_blas
from gss_py.errors import GssError, warn
from gss_py.model.fitted import Model
from gss_py.model.options import flag
from gss_py.model.storage import archive, versions
from gss_py.model.storage.checks import check_model
from gss_py.model.storage.codec import Decoder, Encoder
from gss_py.model.storage.context import check_functions, describe_formula, read_formula, sample_predictions
from gss_py.model.storage.damage import Damaged, blaming_the_file
from gss_py.model.storage.paths import PathLike, as_path, output_path


@single_threaded_blas()
def save(model: Model, path: PathLike, *, rows: bool = True) -> None:
    """Write the model, replacing any file at `path` only once the new one is complete."""
    file, formula = output_path(path), model.design.formula
    encoder = Encoder(formula)
    document = {
        **versions.header(),
        "formula": describe_formula(formula),
        "model": encoder.encode(model if flag("rows", rows) else replace(model, rows=None)),
        "sample": encoder.encode(sample_predictions(model)),
        "objects": encoder.objects,
    }
    archive.write(file, document, encoder.arrays)
    if not rows and model.solver == "exact" and model.design.subspaces:
        warn(
            f"{file} has no table of rows, but the exact solver has a knot at every row, so the data can "
            "still be worked out from it. To share less, fit with solver='lowrank'."
        )


@single_threaded_blas()
def load(path: PathLike, *, context: Mapping[str, Any] | None = None) -> Model:
    """`context` supplies the functions that the formula was given; its constants are in the file."""
    file = as_path(path)
    try:
        document, arrays = archive.read(file, versions.upgraded)
        with blaming_the_file():
            formula = read_formula(document["formula"], context)
            decoder = Decoder(formula, arrays, document["objects"])
            model = check_model(decoder.decode(document["model"]))
            check_functions(model, decoder.decode(document.get("sample")))
    except Damaged as error:
        raise GssError(f"{file} is damaged: {error}. Copy or save it again.") from error
    except GssError as error:
        raise type(error)(f"{file} cannot be loaded. {error}") from error
    return model
