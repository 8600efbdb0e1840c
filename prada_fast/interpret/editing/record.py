"""What a model remembers of an edit."""

from dataclasses import dataclass
from typing import Literal

from prada_fast.data.features.layout import FeatureSet
from prada_fast.network import Array


@dataclass(frozen=True, eq=False)
class Edit:
    features: FeatureSet
    kind: Literal["dropped", "scaled", "redrawn"]
    detail: str  # the factor, or where the term was redrawn
    note: str
    # Of a main effect, at its `curve_points`: shape (before and after, outputs, points).
    curves: Array | None

    def sentence(self, name: str) -> str:
        text = " ".join(filter(None, [name, "was", self.kind, self.detail]))
        return f"{text}: {self.note}" if self.note else text
