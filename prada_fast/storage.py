"""The model file: versioned JSON with a checksum. docs/model-format.md describes it."""

import hashlib
import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from prada_fast import __version__
from prada_fast.data.categories import CategoryFeature
from prada_fast.data.encoder import Encoder, Feature
from prada_fast.data.files import replacing
from prada_fast.data.numbers import NumberFeature, Scale
from prada_fast.network import Array, Network
from prada_fast.training.paper import PaperSchedule
from prada_fast.training.problem import Fit, Record

FORMAT, VERSION = "prada_fast model", 1
SCHEDULES = {"paper": PaperSchedule}
FEATURE_KINDS = {"number": NumberFeature, "category": CategoryFeature}

Json = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that a fit learns."""

    encoder: Encoder
    fit: Fit
    variances: Array  # of the components, in the order of `Layout.components`
    n_rows: int


def write_model(path: str | os.PathLike[str], model: Model, settings: Json) -> None:
    body = {
        "settings": {**settings, "schedule": _schedule_json(settings["schedule"])},
        "target": {"name": model.encoder.target_name, **asdict(model.encoder.target_scale)},
        "named": model.encoder.named,
        "features": [_feature_json(feature) for feature in model.encoder.features],
        "network": _network_json(model.fit.network),
        "variances": model.variances,
        "n_rows": model.n_rows,
        "lam": model.fit.lam,
        "history": model.fit.history,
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
        network = _network_from(body["network"], encoder.layout.n_columns)
        fit = Fit(network, [Record(*record) for record in body["history"]], body["lam"])
        settings = {**body["settings"], "schedule": _schedule_from(body["settings"]["schedule"])}
        return Model(encoder, fit, np.array(body["variances"], float), body["n_rows"]), settings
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
    if "scale" in fields:
        fields["scale"] = Scale(**fields["scale"])
    return FEATURE_KINDS[fields.pop("kind")](**fields)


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
