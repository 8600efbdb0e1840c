"""Columns whose effect is known: an offset, and an exposure, whose log is one. No term reads
them."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from prada_fast.data.features.base import Feature
from prada_fast.data.features.scale import Scale
from prada_fast.data.table import Column
from prada_fast.data.values import as_numbers
from prada_fast.errors import InputError
from prada_fast.losses import Loss
from prada_fast.losses.tweedie import MAX_LOG_MEAN
from prada_fast.network import Array


class KnownEffect(Feature):
    """Rows with a `position` have targets."""

    value_kind = "number"

    @property
    @abstractmethod
    def center(self) -> float:
        """Return what a fit takes off the offsets, so that its scores lie near zero."""

    @abstractmethod
    def offsets(self, column: Column, position: Array | None = None) -> Array:
        """Return the effect on the link's scale."""

    def bins(self, column: Column) -> Array:
        return np.zeros(len(column), int)

    def _refusal(self, fault: str, row: int, position: Array | None, need: str) -> InputError:
        return InputError(
            f"the {self.parameter} {self.name!r} is {fault} in row "
            f"{row if position is None else position[row]} (counting from 0), but must be "
            f"{need}; correct or drop such rows"
        )


@dataclass(frozen=True)
class OffsetFeature(KnownEffect):
    heading, parameter = "Offset", "offset"

    name: str
    level: float = 0.0

    @classmethod
    def fit(
        cls, name: str, column: Column, weight: Array | None, position: Array, loss: Loss
    ) -> Self:
        if loss.n_outputs > 1:
            raise InputError(
                f"offset needs two classes, but the target has {loss.n_outputs}: a number that is "
                "added to every class's score changes nothing; fit one class against the rest"
            )
        values = cls(name).offsets(column, position)
        if loss.link_name != "log":
            return cls(name)
        if np.ptp(values) > 2 * MAX_LOG_MEAN:
            raise InputError(
                f"the offset {name!r} runs from {values.min():.6g} to {values.max():.6g}, but is "
                "added to the log of the mean; give its log, or name it as the exposure"
            )
        shares = 1 / len(values) if weight is None else weight / weight.sum()
        return cls(name, float(special.logsumexp(values, b=shares)))

    @property
    def center(self) -> float:
        return self.level

    def offsets(self, column: Column, position: Array | None = None) -> Array:
        if (missing := np.isnan(values := as_numbers(column, self.name))).any():
            raise self._refusal("missing", int(missing.argmax()), position, "a number")
        return values


@dataclass(frozen=True)
class ExposureFeature(KnownEffect):
    """It multiplies the mean, as the years that a policy ran do."""

    heading, parameter = "Exposure", "exposure"

    name: str
    mean: float = 1.0

    @classmethod
    def fit(cls, name: str, column: Column, weight: Array | None, position: Array) -> Self:
        return cls(name, Scale.fit(cls(name).values(column, position), weight).center)

    @property
    def center(self) -> float:
        return math.log(self.mean)

    def values(self, column: Column, position: Array | None = None) -> Array:
        """Rows without targets may have no exposure, and are predicted 0."""
        if column is None:
            raise InputError(f"the data lack the exposure {self.name!r}; to predict rates, give 1")
        values = as_numbers(column, self.name)
        if not (valid := values >= 0 if position is None else values > 0).all():
            row = int(valid.argmin())
            fault = "missing" if np.isnan(values[row]) else "negative" if values[row] else "zero"
            raise self._refusal(fault, row, position, "above zero")
        return values

    def offsets(self, column: Column, position: Array | None = None) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.values(column, position))
