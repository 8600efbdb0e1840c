"""How a target is put to a fit, and a network's output back on the link's scale."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from prada_fast.data.features.classes import Classes
from prada_fast.data.features.scale import Scale
from prada_fast.data.labeled import LabeledTable
from prada_fast.errors import InputError
from prada_fast.losses import Loss
from prada_fast.network import Array

FLOOR_SHARE = 0.01  # of the target's standard deviation: the highest floor of a quantile


@dataclass(frozen=True)
class TargetCoding:
    """A fit sees a standardised target, or under a log link one with mean 1, or a class's place."""

    name: str
    loss: Loss
    scale: Scale = field(default_factory=Scale)  # from the network's output to the score
    classes: Classes | None = None
    mean_offset: float = 0.0  # under a log link, what the fit takes off the rows' offsets
    bounds: tuple[float, float] = (-np.inf, np.inf)  # keep wild values from the fit
    floor: float | None = None  # under which no quantile is predicted
    robust: bool = False  # whether the fit draws in targets that lie far from it

    def fitted(self, examples: LabeledTable, weight: Array | None, least: float) -> Self:
        """`least` is the smallest target before any offset was taken off."""
        scale, floor = Scale.fit(examples.y.clip(*self.bounds), weight), None
        if self.loss.has_corner and least >= 0:
            floor = min(least, FLOOR_SHARE * scale.spread)
        if self.loss.link_name == "log":
            if not scale.center > 0:
                raise InputError(f"the target {self.name!r} is zero in every row")
            scale = Scale(math.log(scale.center) - self.mean_offset, 1.0)
        return replace(self, scale=scale, floor=floor)

    @property
    def unit(self) -> float:
        """How much of the user's target one of the fit's stands for."""
        if self.loss.link_name == "log":
            return math.exp(self.scale.center + self.mean_offset)
        return self.scale.spread

    def encode(self, examples: LabeledTable, tame: bool = True) -> Array:
        if self.classes:
            return self.classes.codes(examples.y, examples.target_name)
        self.loss.check_targets(examples.y, examples.target_name, examples.position)
        y = examples.y.clip(*self.bounds) if tame else examples.y
        return y / self.unit if self.loss.link_name == "log" else self.scale.apply(y)

    def decode(self, values: Array) -> Array:
        """For targets or predicted means."""
        return values * self.unit if self.loss.link_name == "log" else self.scale.undo(values)

    def reweighed(self, examples: LabeledTable) -> LabeledTable:
        """Apply the classes' weights."""
        if not self.classes or self.classes.weights is None:
            return examples
        factors = self.classes.weights[self.encode(examples)]
        return replace(
            examples, weight=factors * (1 if examples.weight is None else examples.weight)
        )
