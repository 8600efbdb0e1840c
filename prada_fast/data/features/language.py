"""The few operations in which every feature's encoding can be written, for the exports."""

from typing import Any, Protocol

from prada_fast.data.features.scale import Scale


class Language(Protocol):
    """Each method returns an expression, of whatever type the language keeps them in."""

    def numbers(self, name: str) -> Any: ...

    def dates(self, name: str, zone: str | None) -> Any:
        """The column as wall-clock times in the zone."""

    def date_part(self, dates: Any, part: str) -> Any: ...

    def lookup(self, name: str, table: dict[str | None, float]) -> Any:
        """The number for each of the column's labels, or 0."""

    def clipped(self, values: Any, low: float, high: float, fill: float) -> Any:
        """`fill` stands in for a missing value."""

    def scaled(self, values: Any, scale: Scale) -> Any: ...

    def asinh(self, values: Any) -> Any: ...

    def missing_flag(self, values: Any, share: float) -> Any:
        """FLAG_SCALE * (is missing - share)."""
