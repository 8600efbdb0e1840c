"""Brings the JSON of an older model file up to the newest format, one version at a time."""

from collections.abc import Callable
from typing import Any

# Step i turns format i + 1 into format i + 2. A step sees plain JSON and no class of ours, so it
# never needs to change once it is released.
STEPS: list[Callable[[dict[str, Any]], dict[str, Any]]] = []


def newest_version() -> int:
    return len(STEPS) + 1


def migrate(body: dict[str, Any], version: int) -> dict[str, Any]:
    for step in STEPS[version - 1 :]:
        body = step(body)
    return body
