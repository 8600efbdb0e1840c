"""The model file: versioned JSON with a checksum. docs/model-format.md describes it."""

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from prada_fast import __version__
from prada_fast.data.categories import CategoryFeature
from prada_fast.data.dates import DateFeature
from prada_fast.data.encoder import Encoder, Feature
from prada_fast.data.files import replacing
from prada_fast.data.numbers import NumberFeature
from prada_fast.data.scale import Scale
from prada_fast.data.scores import ScoredFeature
from prada_fast.data.warp import Warp
from prada_fast.interpret.model import Model, Size
from prada_fast.network import Network
from prada_fast.training.auto import AutoSchedule
from prada_fast.training.paper import PaperSchedule
from prada_fast.training.problem import Record

FORMAT, VERSION = "prada_fast model", 1
SCHEDULES = {"auto": AutoSchedule, "paper": PaperSchedule}
FEATURE_KINDS = {
    "number": NumberFeature,
    "category": CategoryFeature,
    "scored": ScoredFeature,
    "date": DateFeature,
}

Json = dict[str, Any]


def write_model(path: str | os.PathLike[str], model: Model, settings: Json) -> None:
    body = {
        "settings": {**settings, "schedule": _schedule_json(settings["schedule"])},
        "target": {"name": model.encoder.target_name, **asdict(model.encoder.target_scale)},
        "named": model.encoder.named,
        "features": [_feature_json(feature) for feature in model.encoder.features],
        "sizes": [{**vars(size), "network": _network_json(size.network)} for size in model.sizes],
        "chosen": model.chosen,
        "n_rows": model.n_rows,
        "lam": model.lam,
        "history": model.history,
    }
    body = json.loads(json.dumps(body, default=_plain))
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    with replacing(path) as file:
        json.dump({**header, "sha256": _checksum(body), "model": body}, file, allow_nan=False)
        file.write("\n")


def read_model(path: str | os.PathLike[str]) -> tuple[Model, Json]:
    """Return the model and the settings that it was fitted with."""
    body = _checked_body(Path(path))
    try:
        target = body["target"]
        features = [_feature_from(entry) for entry in body["features"]]
        scale = Scale(target["center"], target["spread"])
        encoder = Encoder(features, body["named"], target["name"], scale)
        sizes = [_size_from(entry, encoder) for entry in body["sizes"]]
        history = [Record(*record) for record in body["history"]]
        settings = {**body["settings"], "schedule": _schedule_from(body["settings"]["schedule"])}
        return Model(encoder, sizes, body["chosen"], body["n_rows"], history, body["lam"]), settings
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a valid model file: {error!r}") from None


def _checked_body(path: Path) -> Json:
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a model file, or is cut short: {error}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a prada_fast model file")
    if document.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {document.get('version')!r}, but prada_fast {__version__} "
            f"reads only up to version {VERSION}; upgrade prada_fast"
        )
    if document.get("sha256") != _checksum(document.get("model")):
        raise ValueError(f"{path} was edited or damaged: its checksum does not match")
    return document["model"]


def _checksum(body: object) -> str:
    text = json.dumps(body, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _plain(value: Any) -> Any:
    """NumPy values, and the collections that a setting may be given as."""
    return value.tolist() if hasattr(value, "tolist") else list(value)


def _kind(value: object, kinds: dict[str, Any]) -> str:
    return next(name for name, kind in kinds.items() if isinstance(value, kind))


def _schedule_json(schedule: Any) -> str | Json:
    if isinstance(schedule, str):
        return schedule
    return {"kind": _kind(schedule, SCHEDULES), **schedule.get_params()}


def _schedule_from(entry: str | Json) -> Any:
    if isinstance(entry, str):
        return entry
    settings: Json = {name: tuple(v) if isinstance(v, list) else v for name, v in entry.items()}
    return SCHEDULES[settings.pop("kind")](**settings)


def _feature_json(feature: Feature) -> Json:
    return {"kind": _kind(feature, FEATURE_KINDS), **asdict(feature)}


def _feature_from(entry: Json) -> Feature:
    fields = dict(entry)
    kind = FEATURE_KINDS[fields.pop("kind")]
    if kind is DateFeature:
        fields["parts"] = [_number_from(part) for part in fields["parts"]]
    return _number_from(fields) if kind is NumberFeature else kind(**fields)


def _number_from(fields: Json) -> NumberFeature:
    warp = fields["warp"] and Warp(
        Scale(**fields["warp"]["inner"]), Scale(**fields["warp"]["outer"])
    )
    return NumberFeature(**{**fields, "scale": Scale(**fields["scale"]), "warp": warp})


def _size_from(entry: Json, encoder: Encoder) -> Size:
    network = _network_from(entry["network"], encoder.layout.n_columns)
    variances = np.array(entry["variances"], float)
    return Size(network, variances, entry["training_mse"], entry["held_mse"])


def _network_json(network: Network) -> Json:
    units = [
        {"columns": np.flatnonzero(mask), "w1": w1[mask], "b1": b1, "w2": w2}
        for mask, w1, b1, w2 in zip(
            network.mask.T, network.w1.T, network.b1, network.w2, strict=True
        )
    ]
    lines = {
        "columns": np.flatnonzero(network.slope_mask),
        "slopes": network.slopes[network.slope_mask],
    }
    return {"units": units, "lines": lines, "b2": network.b2}


def _network_from(entry: Json, n_columns: int) -> Network:
    units = entry["units"]
    w1, slopes = np.zeros((n_columns, len(units))), np.zeros(n_columns)
    for weights, unit in zip(w1.T, units, strict=True):
        weights[unit["columns"]] = unit["w1"]
    slopes[entry["lines"]["columns"]] = entry["lines"]["slopes"]
    b1, w2 = ([unit[name] for unit in units] for name in ("b1", "w2"))
    return Network.of(w1, b1, w2, entry["b2"], slopes)
