"""Finds the files that make up a table, and what their folders say about them."""

import glob
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from prada_fast.errors import InputError

R_SUFFIXES, SHEET_SUFFIXES = {".rdata", ".rda", ".rds"}, {".xlsx", ".xlsm", ".xls", ".ods"}
BINARY_SUFFIXES = {".parquet", ".pq", ".arrow", ".feather", ".ipc", ".npy"}
_TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".data", ".gz", ".bz2", ".zst"}
_DATA_SUFFIXES = R_SUFFIXES | SHEET_SUFFIXES | BINARY_SUFFIXES | _TEXT_SUFFIXES
_EXPORT = "read it with its own library, and pass the result or save that as Parquet"


def is_paths(data: Any) -> bool:
    items = data if isinstance(data, list | tuple) else [data]
    return bool(items) and all(isinstance(item, str | os.PathLike) for item in items)


def find_files(data: Any) -> list[Path]:
    files = []
    for item in data if isinstance(data, list | tuple) else [data]:
        path = Path(item).expanduser()
        if path.is_dir():
            # Names that start with _, . or ~$ are other programs' markers, backups and drafts.
            inside = (
                p
                for p in path.rglob("*")
                if p.suffix.lower() in _DATA_SUFFIXES
                and not any(part.startswith(("_", ".", "~$")) for part in p.relative_to(path).parts)
            )
            found = _current(sorted(p for p in inside if p.is_file()))
        elif path.exists() and not path.is_file():
            raise InputError(f"{item} is a pipe or a device; save the data to a file first")
        elif path.exists():
            found = [path]
        else:
            found = _current(sorted(map(Path, glob.glob(str(path), recursive=True))))
        if not found:
            raise FileNotFoundError(2, "No such file, or no data files in it", str(item))
        files += found
    return files


def _current(files: list[Path]) -> list[Path]:
    """A versioned table keeps the files of rows that were replaced or deleted."""
    for folder in {folder for path in files for folder in path.absolute().parents}:
        if (folder / ".hoodie").is_dir() or any(folder.glob("metadata/*.metadata.json")):
            raise InputError(f"{folder} is an Iceberg or Hudi table, with old rows too; {_EXPORT}")
        if (folder / "_delta_log").is_dir():
            live = _delta_files(folder)
            files = [p for p in files if p.absolute() in live or folder not in p.absolute().parents]
    return files


def _delta_files(table: Path) -> set[Path]:
    logs, live = sorted(table.glob("_delta_log/" + "[0-9]" * 20 + ".json")), set[Path]()
    refusal = InputError(f"{table} is a Delta table whose log cannot be followed here; {_EXPORT}")
    if not logs or int(logs[-1].stem) != len(logs) - 1:
        raise refusal
    for log in logs:
        try:
            actions = [json.loads(line) for line in log.read_bytes().splitlines() if line.strip()]
            added, removed = ([a[k] for a in actions if a.get(k)] for k in ("add", "remove"))
            settings = [a["metaData"].get("configuration", {}) for a in actions if "metaData" in a]
            live = live - _paths(table, removed) | _paths(table, added)
        except (ValueError, LookupError, TypeError, AttributeError):
            raise refusal from None
        renames = any(own.get("delta.columnMapping.mode", "none") != "none" for own in settings)
        if renames or any(entry.get("deletionVector") for entry in added):
            raise refusal
    return live


def _paths(table: Path, entries: Iterable[dict[str, Any]]) -> set[Path]:
    return {table / unquote(entry["path"]) for entry in entries}


def partition_values(files: Sequence[Path]) -> dict[str, dict[Path, str]]:
    """Return, for each key of folders such as year=2020 that all the files have, their values."""
    found: dict[str, dict[Path, str]] = {}
    for path in files:
        for key, mark, value in (part.partition("=") for part in path.parent.parts):
            if key and mark:
                text = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
                found.setdefault(unquote(key), {})[path] = text
    return {key: values for key, values in found.items() if len(values) == len(set(files))}
