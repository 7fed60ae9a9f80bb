"""The saved match: a zip archive of one JSON document and the arrays that it refers to."""

import dataclasses
import io
import json
import os
import zipfile
from typing import Any

import numpy as np

from matchwright.engine.data.study import Study
from matchwright.engine.io.codec import Decoder, Encoder
from matchwright.engine.match.look_ahead import old_risk_set_notes
from matchwright.engine.match.matched import Layers, Matched, Shared
from matchwright.engine.match.record import Record, target_of
from matchwright.engine.model.model import Model
from matchwright.engine.model.protocols import Design
from matchwright.engine.model.spec import from_data, to_data
from matchwright.solvers.errors import DataError, MatchError
from matchwright.solvers.files import replacing
from matchwright.solvers.memory import require

FORMAT = "matchwright.match"
VERSION = 3


def save(
    path: str | os.PathLike[str],
    study: Study,
    layers: Layers,
    record: Record,
    formulation: Design | None,
) -> None:
    """Write the parts of a match to `path`. A failed write leaves any old file whole."""
    encoder = Encoder()
    try:
        design = to_data(formulation, encoder.matrix)
    except TypeError:
        design = None  # a user's own classes: the record keeps their description
    document = {
        "format": FORMAT,
        "version": VERSION,
        "study": {
            "treatment": study.treatment,
            "treated": encoder.scalar(study.treated),
            "cluster": list(study.cluster),
            "id": study.id,
            "missing": study.missing,
            "groups": [encoder.scalar(group) for group in study.groups] or None,
            **{name: getattr(study, name) for name in ("subject", "time", "weights")},
        },
        "data": encoder.frame(study._frame),
        "layers": [
            {f.name: encoder.array(getattr(layer, f.name)) for f in dataclasses.fields(layer)}
            for layer in layers
        ],
        "record": dataclasses.asdict(record),
        "design": design,
    }
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("match.json", json.dumps(document))
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load(path: str | os.PathLike[str]) -> tuple[Study, Layers, Record, Design | None]:
    """Return the parts of a saved match, in the order of the arguments of `Match`."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            require(3 * size, f"Opening {path}", "Open it on a machine with more.")
            document = json.loads(archive.read("match.json"))
            if document["format"] != FORMAT:
                raise KeyError("format")
            if document["version"] not in range(1, VERSION + 1):
                raise DataError(
                    f"{path} has format version {document['version']}, and this matchwright reads "
                    f"up to {VERSION}. Upgrade matchwright."
                )
            return _restore(document, archive)
    except MatchError:
        raise
    except Exception as error:  # zipfile, numpy and pandas each have their own for a damaged file
        if isinstance(error, OSError) and error.filename is not None:
            raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        raise DataError(
            f"{path} is not a saved match, or is damaged ({error}). Use a file from Match.save."
        ) from None


def _restore(
    document: dict[str, Any], archive: zipfile.ZipFile
) -> tuple[Study, Layers, Record, Design | None]:
    decoder = Decoder(
        lambda number: np.load(io.BytesIO(archive.read(f"arrays/{number}.npy")), allow_pickle=False)
    )
    study = _restore_study(document, decoder)
    layers = _restore_layers(document, decoder, study)
    record = Record(**document["record"])
    record.notes.extend(old_risk_set_notes(record.design, record.notes))
    design = document["design"]
    if design is None:
        return study, layers, record, None
    if document["version"] > 1:
        return study, layers, record, from_data(design, "design", decoder.matrix)
    # Version 1 had other calipers, and did not record the target.
    formulation = from_data(_raw_calipers(design), "design", decoder.matrix)
    if formulation.two_groups and not formulation.depth:
        record = dataclasses.replace(record, target=target_of(Model(formulation, study.level())))
    return study, layers, record, formulation


def _restore_study(document: dict[str, Any], decoder: Decoder) -> Study:
    roles = document["study"] | {"treated": decoder.scalar(document["study"]["treated"])}
    if roles.get("groups"):
        roles["groups"] = [decoder.scalar(group) for group in roles["groups"]]
    return Study(decoder.frame(document["data"]), **roles)


def _restore_layers(document: dict[str, Any], decoder: Decoder, study: Study) -> Layers:
    layers = tuple(
        (Shared if "twins" in layer else Matched)(**{k: decoder.array(v) for k, v in layer.items()})
        for layer in document["layers"]
    )
    for layer, level in zip(layers, study.level().chain(), strict=False):
        ends = np.r_[layer.items, layer.treated, layer.control]
        if ends.dtype.kind != "i" or ends.min() < 0 or ends.max() >= len(level):
            raise ValueError("its match names rows that its table lacks")
    return layers


def _raw_calipers(data: Any) -> Any:
    """Return a design of version 1 with scale="raw" on the calipers that acted so.

    In that version, a caliper on a distance other than a propensity score ignored its scale.
    """
    if isinstance(data, list):
        return [_raw_calipers(item) for item in data]
    if not isinstance(data, dict):
        return data
    on = data["on"] if data.get("type") == "Caliper" else None
    if isinstance(on, dict) and on["type"] != "Propensity":
        return data | {"scale": "raw"}
    return {key: _raw_calipers(item) for key, item in data.items()}
