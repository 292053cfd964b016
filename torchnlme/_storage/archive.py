"""Saved fits: a zip file of JSON and NumPy arrays, with no pickle. `docs/saving.md` describes the format."""

import copy
import io
import json
import math
import os
import zipfile
import zlib
from collections import Counter
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._atomic import replacing
from .._data import Records
from .._data.cells import Column
from .._density.model_density import ModelDensity
from .._errors import DataError, ModelError, listed
from .._model.model import Model, individual_parameters
from .._results.fit import Fit
from .._results.origin import Origin, standardised_modes
from .._results.summary import Summary
from .._version import __version__
from .agreement import digest, disagreement

FORMAT, VERSION = "torchnlme fit", 3
_CONTENTS = "fit.json"


def _encode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, torch.Tensor):
        return {"$tensor": _encode(value.detach().cpu().numpy(), archive)}
    if isinstance(value, np.ndarray):
        if value.dtype == object and len(value) and all(getattr(item, "tzinfo", None) for item in value):
            return {"$times": [item.isoformat() for item in value]}
        if value.dtype == object:
            return {"$labels": [item if isinstance(item, (str, int)) else str(item) for item in value.tolist()]}
        name = f"arrays/{len(archive.filelist)}.npy"
        with archive.open(name, "w", force_zip64=True) as member:
            np.save(member, value, allow_pickle=False)
        return {"$array": name}
    if isinstance(value, dict):
        return {"$pairs": [[key, _encode(item, archive)] for key, item in value.items()]}
    if isinstance(value, (list, tuple)):
        return [_encode(item, archive) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return {"$float": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    match value:
        case {"$tensor": array}:
            return torch.from_numpy(_decode(array, archive))
        case {"$array": name}:
            return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
        case {"$labels": labels}:
            return np.array(labels, dtype=object)
        case {"$times": times}:
            return np.array([pd.Timestamp(time) for time in times], dtype=object)
        case {"$pairs": pairs}:
            return {key: _decode(item, archive) for key, item in pairs}
        case {"$float": text}:
            return float(text)
        case list():
            return [_decode(item, archive) for item in value]
    return value


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def _declarations(density: ModelDensity) -> dict[str, str]:
    """What each estimate is. Starting values are no part of that, but fixed values are."""
    population = density.coordinates
    kinds = {name: type(declared).__name__ for name, declared in population.declared.items()}
    return {
        entry.name: kinds.get(entry.name, entry.kind) + f", fixed at {value:.10g}" * entry.fixed
        for entry, value in zip(population.entries, population.natural(population.start).tolist())
    }


def _behaviour(density: ModelDensity, summary: Summary) -> np.ndarray:
    """The log joint density beside each subject's mode. It tells two models apart whose declarations are the same."""
    u = standardised_modes(density, summary) + 0.01
    return torch.cat([each.log_joint(density.coordinates.start, u[:, None])[:, 0] for each in density.members]).numpy()


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    parts: dict[str, Any] = {"summary": _fields(fit._summary), "data": None, "model": None}
    if (origin := fit._known_origin) is not None:
        parts["data"] = _fields(origin.records) | {
            "columns": {name: _fields(column) for name, column in origin.records.columns.items()}
        }
        declarations, behaviour = origin.compute(
            lambda density: (_declarations(density), _behaviour(density, fit._summary))
        )
        parts["model"] = {"declarations": declarations, "state": origin.model.state_dict(), "behaviour": behaviour}
    with replacing(Path(path).expanduser()) as file:
        if fit._archive is not None:
            file.write(fit._archive)
            return
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            contents = {"format": FORMAT, "version": VERSION, "written_by": __version__}
            encoded = {name: _encode(part, archive) for name, part in parts.items()}
            contents |= encoded | {"digest": digest(encoded, archive)}
            archive.writestr(_CONTENTS, json.dumps(contents, allow_nan=False))


def _since_version_1(summary: dict[str, Any]) -> dict[str, Any]:
    """The fields that version 1 lacks, as they are for a fit with one maximum and no priors or mixture."""
    return {
        "rivals": np.empty((0, 1 + len(summary["names"]))),
        "derived": np.zeros_like(summary["fixed"]),
        "priors": {},
        "prior_digest": "",
        "penalty": 0.0,
        "prior_information": np.zeros_like(summary["information"]),
    }


def _read(path: Path, raw: bytes) -> tuple[Summary, Records | None, dict[str, Any] | None]:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            contents = json.loads(archive.read(_CONTENTS))
            if contents["format"] != FORMAT:
                raise KeyError("format")
            if contents["version"] > VERSION:
                raise DataError(
                    f"{path} has format version {contents['version']}, "
                    f"from a newer torchnlme ({contents.get('written_by')}); "
                    f"this one reads up to version {VERSION}. Upgrade torchnlme to open it."
                )
            encoded = {name: contents[name] for name in ("summary", "data", "model")}
            summary, data, model = (_decode(part, archive) for part in encoded.values())
            edited = "digest" in contents and contents["digest"] != digest(encoded, archive)
        summary = Summary(**_since_version_1(summary) | summary)
        if reason := (model and disagreement(summary, model["state"])) or "its digest does not match" * edited:
            raise DataError(f"{path} has been changed since it was saved: {reason}. Use the original, or refit.")
        if data is not None:
            columns = {name: Column(**column) for name, column in data["columns"].items()}
            data = Records(**data | {"columns": columns, "dropped": Counter(data["dropped"])})
        return summary, data, model
    except DataError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        AttributeError,
        ValueError,
        TypeError,
        NotImplementedError,
        RuntimeError,
    ) as error:
        raise DataError(
            f"{path} is not a saved fit, or is truncated or damaged ({error}). Copy it again, or refit."
        ) from None


def _restored(path: Path, model: Model, records: Records, saved: dict[str, Any], summary: Summary) -> Origin:
    def refusal(reason: str) -> ModelError:
        return ModelError(
            f"This model does not match the fit in {path}: {reason}. "
            f"Pass the {summary.title} that was fitted, or no model."
        )

    individual_parameters(model)
    try:
        ours, theirs = Origin(model, records).compute(_declarations), saved["declarations"]
        if ours != theirs:
            names = [name for name in ours | theirs if ours.get(name) != theirs.get(name)]
            raise refusal(
                listed(
                    (
                        f"{name} is {ours.get(name, 'absent')} here and {theirs.get(name, 'absent')} there"
                        for name in names
                    ),
                    4,
                )
            )
        origin = Origin(copy.deepcopy(model).double().eval(), records)
        origin.model.load_state_dict(saved["state"])
    except (DataError, RuntimeError) as error:
        raise refusal(str(error).rstrip(". ")) from None
    behaviour = origin.compute(lambda density: _behaviour(density, summary))
    if not np.allclose(behaviour, saved["behaviour"], rtol=1e-5, atol=1e-3):
        raise refusal("at the saved estimates it gives another likelihood")
    return origin


def load(path: str | os.PathLike[str], model: Model | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote. No code in the file is run.

    Without `model` it has the estimates, likelihood, covariances, history and individual parameters. With the model
    that was fitted, whatever its starting values, it has everything. Any other model is refused.
    """
    path = Path(path).expanduser()
    raw = path.read_bytes()
    summary, records, saved = _read(path, raw)
    if model is None:
        fit = Fit(summary, None)
        fit._archive = raw
        return fit
    if records is None or saved is None:
        raise ModelError(f"{path} is the fit of a Pyro function, and has no nlme.Model. Open it without a model.")
    return Fit(summary, _restored(path, model, records, saved, summary))
