"""Checkpoints. A fit is deterministic, so it resumes by recalling its finished steps."""

from __future__ import annotations

import io
import json
import os
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from prada_fast import __version__
from prada_fast.files import replacing, replacing_bytes

T = TypeVar("T")

# All that a step's result is made of. Nothing else can be built, or run, from a checkpoint.
_ALLOWED = {
    ("numpy", "dtype"),
    ("numpy", "ndarray"),
    ("prada_fast.network", "Network"),
    ("prada_fast.data.streaming.store", "Chunk"),
    ("prada_fast.training.problem", "Record"),
    ("prada_fast.training.auto.refit", "Fitted"),
    *(
        (f"numpy.{core}.multiarray", name)
        for core in ("core", "_core")
        for name in ("_reconstruct", "scalar")
    ),
}


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ALLOWED:
            raise pickle.UnpicklingError(f"{module}.{name} has no place in a checkpoint")
        return super().find_class(module, name)


class Checkpoint:
    """Without a folder, steps just run."""

    def __init__(self, folder: str | os.PathLike[str] | None = None) -> None:
        self._folder = None if folder is None else Path(folder)
        self._rng: np.random.Generator | None = None
        self._count = 0
        self._inside_step = False

    @property
    def is_kept(self) -> bool:
        return self._folder is not None

    def _manifest(self) -> dict[str, Any] | None:
        if self._folder is None or not (path := self._folder / "checkpoint.json").exists():
            return None
        try:
            manifest = json.loads(path.read_text())
            return {"seed": int(manifest["seed"]), "identity": dict(manifest["identity"])}
        except (ValueError, LookupError, TypeError):
            raise self._refusal("is damaged") from None

    def saved_seed(self) -> int | None:
        """A fit without a seed must resume with the one that it drew."""
        return (self._manifest() or {}).get("seed")

    def open(self, seed: int, rng: np.random.Generator, identity: dict[str, str]) -> None:
        """Start a checkpoint, or refuse one that another fit made."""
        if self._folder is None:
            return
        self._rng, identity = rng, {"version": __version__, **identity}
        if (saved := self._manifest()) is None:
            self._folder.mkdir(parents=True, exist_ok=True)
            if any(self._folder.glob("*.step")):
                raise self._refusal("is damaged")
            with replacing(self._folder / "checkpoint.json") as file:
                json.dump({"seed": seed, "identity": identity}, file)
            return
        for name, value in identity.items():
            if saved["identity"].get(name) != value or saved["seed"] != seed:
                raise self._refusal(
                    f"differs from this fit in its {name if saved['seed'] == seed else 'seed'}"
                )

    def step(self, name: str, work: Callable[[], T]) -> T:
        """Return work(), whose only effect may be on the fit's random generator."""
        if self._folder is None or self._rng is None or self._inside_step:
            return work()
        self._count += 1
        path = self._folder / f"{self._count:06}.step"
        if path.exists():
            result, self._rng.bit_generator.state = self._recall(path, name)
            return result
        self._inside_step = True
        try:
            result = work()
        finally:
            self._inside_step = False
        content = pickle.dumps((name, result, self._rng.bit_generator.state), protocol=4)
        with replacing_bytes(path) as file:
            file.write(zlib.crc32(content).to_bytes(4) + content)
        # Go on from the copy, as a resumed fit will: an array's layout can change BLAS's rounding.
        return _Reader(io.BytesIO(content)).load()[1]

    def _recall(self, path: Path, name: str) -> tuple[Any, Any]:
        content = path.read_bytes()
        try:
            if zlib.crc32(content[4:]).to_bytes(4) == content[:4]:
                saved_name, result, state = _Reader(io.BytesIO(content[4:])).load()
                if saved_name == name:
                    return result, state
        except (pickle.UnpicklingError, EOFError):
            pass
        raise self._refusal(f"is damaged at {path.name}")

    def _refusal(self, problem: str) -> ValueError:
        return ValueError(
            f"the checkpoint in {self._folder} {problem}; remove it, or name another folder"
        )
