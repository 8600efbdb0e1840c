"""The range of effects that a picture shows, alone or beside others."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.axes import Axes

from prada_fast.network import Array
from prada_fast.report import style, ticks
from prada_fast.report.names import Names
from prada_fast.text import amount

TAIL_ROOM = 0.4  # of the range where the rows are: how much more, on each side, the tails may take
LEGIBLE = {"curve": 0.14, "curves": 0.25, "colour": 0.35}  # the least share of a scale
MAX_RATIO = 14.0  # a larger effect is not marked as a ratio
_ZOOMS = [step * 10**power for power in range(4) for step in (1, 2, 5)]


@dataclass(frozen=True)
class EffectScale:
    low: float
    high: float
    note: str = ""  # how it differs from the other pictures'

    @classmethod
    def of(cls, core: Array, tails: Array | None = None) -> Self:
        """Show 0 and all of `core`, and as much of `tails` as does not flatten it."""
        core = np.append(core[np.isfinite(core)], 0)
        low, high, room = core.min(), core.max(), TAIL_ROOM * np.ptp(core) or np.inf
        if tails is not None:
            core = np.append(core, tails[np.isfinite(tails)].clip(low - room, high + room))
        return cls(float(core.min()), float(core.max()))

    @classmethod
    def around(cls, scales: Iterable["EffectScale"]) -> Self:
        return cls.of(np.array([(own.low, own.high) for own in scales]))

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def reach(self) -> float:
        return max(-self.low, self.high) or 1.0

    def beside(self, shared: "EffectScale", kind: str) -> "EffectScale":
        """Return the shared scale, magnified only if this one's shape could not be read on it."""
        if not (self.span and shared.span):
            return shared
        is_colour = kind == "colour"
        share = self.reach / shared.reach if is_colour else self.span / shared.span
        if share > 1 + 1e-9:
            return EffectScale(self.low, self.high, "wider scale" * (not is_colour))
        zoom = next((zoom for zoom in _ZOOMS if share * zoom >= LEGIBLE[kind]), _ZOOMS[-1])
        low, high = shared.low / zoom, shared.high / zoom
        shift = 0 if is_colour else min(self.low - low, 0) + max(self.high - high, 0)
        return EffectScale(low + shift, high + shift, f"magnified {zoom:,} times" * (zoom > 1))

    def limits(self, below: float = 0.06, above: float = 0.06) -> tuple[float, float]:
        span = self.span or 1.0
        return self.low - below * span, self.high + above * span

    def mark(self, axis: Any, names: Names, width: int = 30) -> None:
        """On a log scale, the ticks are the ratios that the effects stand for."""
        low, high = self.limits(0.05, 0.05)
        as_ratio = names.has_ratios and self.reach < MAX_RATIO
        ticks.mark(axis, _ratios(low, high) if as_ratio else ticks.round_numbers(low, high), air=5)
        style.name_axis(axis, names.ratio if as_ratio else names.effect, self.note, width)


def _ratios(low: float, high: float) -> list[ticks.Marks]:
    series: list[Iterable[float]] = [*ticks.round_numbers(math.exp(low), math.exp(high))]
    series = [own for own in series if high - low < 1.3 and 1 in np.round(list(own), 9)]
    series.append([0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5, 7, 10] if high - low < 2.3 else [])
    series.append([step * 10.0**power for power in range(-7, 8) for step in (1, 2, 5)])
    series += [[step * 10.0**power for power in range(-7, 8) for step in (1, 3)]]
    series += [10.0 ** np.arange(-6, 7, stride) for stride in (1, 2, 3)]
    marks = (
        {math.log(r): f"×{amount(r, 6)}" for r in own if r > 0 and low <= math.log(r) <= high}
        for own in series
    )
    return [own for own in marks if len(own) > 1] or [{0.0: "×1"}]


class Picture(NamedTuple):
    """What has been computed, and waits to learn its scale."""

    scale: EffectScale  # that it needs
    draw: Callable[[Axes, EffectScale], object]
    kind: str = "curve"  # of LEGIBLE
    is_wide: bool = False
    height: float = style.PANEL[1]
