"""The file around a model: its format, version and checksum."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from prada_fast import __version__
from prada_fast.data.limits import MAX_MODEL_BYTES, check_limit
from prada_fast.files import replacing
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.storage.reader import model_from
from prada_fast.storage.writer import model_json

FORMAT, VERSION = "prada_fast model", 1


def write_model(
    path: str | os.PathLike[str], model: AdditiveModel, settings: dict[str, Any]
) -> None:
    body = json.loads(json.dumps(model_json(model, settings), default=_plain))
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    text = json.dumps({**header, "sha256": checksum(body), "model": body}, allow_nan=False)
    check_limit("bytes in the model file", len(text), MAX_MODEL_BYTES)
    with replacing(path) as file:
        file.write(text + "\n")


def read_model(path: str | os.PathLike[str]) -> tuple[AdditiveModel, dict[str, Any]]:
    """Return the model and the settings that it was fitted with."""
    body = _checked_body(Path(path))
    try:
        return model_from(body)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise ValueError(f"{path} is not a valid model file: {error!r:.200}") from None


def _checked_body(path: Path) -> Any:
    check_limit(f"bytes in {path}", path.stat().st_size, MAX_MODEL_BYTES)
    try:
        with path.open("rb") as file:
            document = (
                json.load(file)
                if file.peek(16)[:16].lstrip(b"\xef\xbb\xbf \r\n\t")[:1] == b"{"
                else None
            )
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a model file, or is cut short: {error}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a prada_fast model file")
    if document.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {document.get('version')!r:.20}, but prada_fast "
            f"{__version__} reads only up to version {VERSION}; upgrade prada_fast"
        )
    if document.get("sha256") != checksum(document.get("model")):
        raise ValueError(f"{path} was edited or damaged: its checksum does not match")
    return document.get("model")


def checksum(body: object) -> str:
    text = json.dumps(body, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _plain(value: Any) -> Any:
    """NumPy values, and the collections that a setting may be given as."""
    if getattr(value, "dtype", None) == "float32" and value.ndim == 1:
        return [float(f"{number:.9g}") for number in value.tolist()]  # enough digits to be exact
    return value.tolist() if hasattr(value, "tolist") else list(value)
