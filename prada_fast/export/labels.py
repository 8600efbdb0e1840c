"""The spellings under which another program may hold a category's labels."""

import re
import unicodedata
from collections.abc import Collection, Iterator

from prada_fast.data.reading.cells import MISSING_LABELS


def _other_spellings(label: str) -> Iterator[str]:
    yield label.strip()
    yield unicodedata.normalize("NFD", label)
    if label in ("True", "False"):
        yield from (label.lower(), label.upper(), str(int(label == "True")))
    elif re.fullmatch(r"-?\d+", label):
        yield from (f"{label}.0", f"{label}.00", f"{label}.000")
    elif re.fullmatch(r"-?\d+\.\d+", label):
        yield from (f"{label}0", f"{label}00", label.rstrip("0").rstrip("."))
    elif re.fullmatch(r"\d{4}-\d\d-\d\d", label):
        yield f"{label} 00:00:00"


def spelled(table: dict[str | None, float], na_values: Collection[str]) -> dict[str, float]:
    """Return the number for each text whose number is not 0. A label's own spelling wins."""
    labels = {label: value for label, value in table.items() if label is not None}
    found = {other: value for label, value in labels.items() for other in _other_spellings(label)}
    gaps = [text for word in MISSING_LABELS for text in (word, word.upper())]
    missing = dict.fromkeys([*gaps, "NaN", "NaT", "None"], table.get(None, 0.0))
    declared = [text for value in na_values for text in (value, *_other_spellings(value))]
    found = missing | found | labels | dict.fromkeys(declared, table.get(None, 0.0))
    return {text: value for text, value in found.items() if value}


def missing_numbers(na_values: Collection[str]) -> list[float]:
    return [
        float(value) for value in na_values if re.fullmatch(r"[-+]?[\d]*\.?\d+(e[-+]?\d+)?", value)
    ]
