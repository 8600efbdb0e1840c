"""The training rows' level along a date, and how far its past shows that a trend goes on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from prada_fast.data.features.dates import TrendFeature
from prada_fast.data.features.encoder import Encoder
from prada_fast.engine import DeviceRows, Engine
from prada_fast.network import Array, Network

PERIODS = 12  # into which the span is cut: each change between two is forecast from earlier ones
REMEMBERED = 4  # changes, whose median is the slope
LEAST_FORECASTS = 4
DOUBT = 1.0  # standard errors that are taken off the share of a slope that went on


@dataclass(frozen=True, eq=False)
class Timeline:
    """By row, on the network's scale: the residual, and what the terms that read a trend add."""

    trend: TrendFeature
    columns: Array  # the trend's encoded ones
    days: Array  # since 1970
    drawn: Array
    residuals: Array
    weight: Array

    @classmethod
    def of_each_date(
        cls, engine: Engine, encoder: Encoder, network: Network, rows: DeviceRows, scores: Array
    ) -> list[Self]:
        """`scores` are the fit's for those rows, with any offsets. There must be one output."""
        loss, layout, found = engine.loss.smoothed(rows.target, scores), encoder.layout, []
        weight = loss.working_weights(rows.target, scores, None)[0] + 1e-12
        weight = np.full(len(rows), weight.mean()) if engine.loss.has_corner else weight
        residuals = -loss.gradient(rows.target, scores)[0] / weight
        weight *= 1 if rows.weight is None else rows.weight
        for place in layout.trends:
            trend = cast(TrendFeature, encoder.features[place])
            columns = np.flatnonzero(layout.feature_of == place)
            if not trend.reach:
                continue
            part = layout.part(network, [t for t in layout.components(network) if place in t])
            (x := rows.x.copy(order="F"))[:, columns[0]] = 0
            drawn = engine.predict(part, rows) - engine.predict(part, engine.load(x))
            days = trend.time.scale.undo(rows.x[:, columns[0]].astype(float))
            known = (rows.x[:, columns[layout.is_flag[columns]]] <= 0).all(axis=1)
            found.append(cls(trend, columns, *(a[known] for a in (days, drawn, residuals, weight))))
        return found

    @cached_property
    def levels(self) -> Array:
        return self.drawn + self.residuals

    def means(self, periods: Array, values: Array) -> tuple[Array, Array]:
        """Return the mean day and the mean value in each period that has rows."""
        totals = np.bincount(periods, self.weight)
        days, means = (np.bincount(periods, self.weight * own) for own in (self.days, values))
        return days[totals > 0] / totals[totals > 0], means[totals > 0] / totals[totals > 0]

    def carried_slope(self) -> float:
        """Return the change in a day that later dates start with: the recent slope, times the share
        of such slopes that went on in the past. Medians keep one shift from passing for growth."""
        low, high = self.trend.time.low, self.trend.time.high
        periods = ((self.days - low) / (high - low) * PERIODS).astype(int).clip(0, PERIODS - 1)
        days, levels = self.means(periods, self.levels)
        slopes = np.diff(levels) / np.maximum(np.diff(days), 1e-9)
        recent = [np.median(slopes[:end][-REMEMBERED:]) for end in range(2, len(slopes) + 1)]
        forecasts, actual = np.array(recent[:-1]), slopes[2:]
        if len(actual) < LEAST_FORECASTS or not forecasts.any():
            return 0.0
        share = forecasts @ actual / (forecasts @ forecasts)
        variance = np.sum((actual - share * forecasts) ** 2) / (len(actual) - 1)
        error = np.sqrt(variance / (forecasts @ forecasts))
        return float(np.clip(share - DOUBT * error, 0, 1) * recent[-1])

    def carried_on(self, slope: float, network: Network) -> Network:
        """Return the network with that slope on later dates, if it has a main effect of time."""
        is_alone = ~np.delete(network.mask, self.columns, axis=0).any(axis=0)
        first, last = self.columns[[0, -1]]
        if not (slope and (network.slope_mask[first] or network.mask[first, is_alone].any())):
            return network
        slopes = network.slopes.copy()
        slopes[last] = slope * self.trend.reach
        return replace(network, slopes=slopes, slope_mask=network.slope_mask | (slopes != 0))
