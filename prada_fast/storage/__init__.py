"""The model file: versioned JSON with a checksum. docs/model-format.md describes it."""

from prada_fast.storage.envelope import read_model, write_model

__all__ = ["read_model", "write_model"]
