"""What a model expected of some rows, and what was observed, group by group."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from prada_fast.data.labeled import LabeledTable
from prada_fast.data.table import Table
from prada_fast.engine import Engine
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.checking.bins import Grouping
from prada_fast.interpret.checking.evidence import Evidence
from prada_fast.network import Array

# What is never flagged, however many rows show it: a share of a rate, of odds or of the typical
# error. A quantile's is wider, so that targets which tie with it count on either side.
TOLERATED, TOLERATED_BY_QUANTILE = 0.02, 0.05
LEAST_ERROR = 0.25  # of the target's standard deviation: a nearly exact fit's errors are all misfit
FEW_ROWS = 20  # that cannot be trusted to show their own variance


def exposures(model: AdditiveModel, table: Table) -> Array:
    if (exposure := model.encoder.exposure) is None:
        return np.ones(table.n_rows)
    return exposure.values(model.encoder.columns_of(table)[exposure.name])


def targets(model: AdditiveModel, rows: LabeledTable) -> Array:
    """Return them in the user's units, or as their classes' places. Bad ones are refused."""
    coded = model.encoder.target.encode(rows, tame=False)
    model.encoder.fit_offsets(rows)  # refuses an exposure of zero
    return coded if model.loss.is_for_classes else rows.y.astype(float)


def scores_of(model: AdditiveModel, engine: Engine, table: Table) -> Array:
    """Return those whose inverse link is the prediction, with shape (outputs, rows)."""
    scores, floor = model.predictor.total_scores(engine, table), model.encoder.target.floor
    return scores if floor is None else np.maximum(scores, floor)


def by_class(y: Array, n_outputs: int) -> Array:
    return y[None] if n_outputs == 1 else (y == np.arange(n_outputs)[:, None]).astype(float)


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Arrays by output have shape (outputs, rows). For a quantile, the outcome is whether the
    target is at or under the prediction."""

    model: AdditiveModel
    evidence: Evidence
    y: Array
    exposure: Array
    scores: Array
    observed: Array
    expected: Array
    variance: Array  # of the observed, if the model is right
    slack: Array  # the gap that is tolerated
    response: Array  # how the expected moves with the score, in proportion

    @classmethod
    def of(cls, model: AdditiveModel, engine: Engine, rows: LabeledTable, known: Evidence) -> Self:
        loss, y, scores = model.loss, targets(model, rows), scores_of(model, engine, rows.table)
        observed, expected = by_class(y, len(scores)), loss.inverse_link(scores)
        variance = response = np.ones(scores.shape)
        if loss.has_corner:
            level, misses = loss.kernel.shape, np.abs(y - scores)
            observed, expected = (y <= scores).astype(float), level * response
            variance = level * (1 - level) * response
            slack = (misses <= TOLERATED_BY_QUANTILE * known.mean(misses[0])).astype(float)
        elif loss.link_name == "identity":
            square = known.mean((y - scores[0]) ** 2)
            least = LEAST_ERROR**2 * known.mean((y - known.mean(y)) ** 2)
            variance, slack = square * response, TOLERATED * max(square, least) ** 0.5 * response
        else:
            response = variance = expected * (1 - expected) if loss.is_for_classes else expected
            if not loss.is_for_classes:
                variance = expected**loss.kernel.shape
                variance *= known.mean((y - expected[0]) ** 2) / known.mean(variance[0])
            slack = TOLERATED * response
        exposure = exposures(model, rows.table)
        return cls(model, known, y, exposure, scores, observed, expected, variance, slack, response)

    @property
    def inflation(self) -> float:
        """Return the factor by which the model's own error raises the variance of a gap. A mean
        over a group of the training rows was no surer than their number allowed."""
        ratio = self.evidence.cases.sum() / max(self.model.n_rows - self.model.folds.n_copies, 1)
        if self.evidence.ways and self.model.folds.are_shared and self.model.distributions.n_folds:
            ratio = max(ratio, self.evidence.n_folds / self.model.distributions.n_folds)
        return 1 + float(ratio)

    def table(self, grouping: Grouping, beyond_overall: bool = False) -> pd.DataFrame:
        """Return a line for each group, and of many classes for each of those. With
        `beyond_overall`, a gap counts only as far as it passes that of all the rows."""
        outputs = range(len(self.scores))
        frames = [self.of_output(grouping, output, beyond_overall) for output in outputs]
        for frame, label in zip(frames, self.model.class_values, strict=True) if frames[1:] else ():
            frame.insert(1, "class", label)
        return pd.concat(frames, ignore_index=True)

    def of_output(self, grouping: Grouping, output: int, beyond_overall: bool) -> pd.DataFrame:
        evidence, groups, loss = self.evidence, grouping.of_row, self.model.loss

        def summed(values: Array | float) -> Array:
            return np.bincount(groups, evidence.shares * values)

        residuals, size = self.observed[output] - self.expected[output], summed(self.exposure)
        # A group with few events shows too little variance just when it has had too few.
        least = np.bincount(groups, evidence.squares * self.variance[output])
        if loss.is_least_squares:
            least *= (FEW_ROWS * np.bincount(groups, evidence.squares) / size**2).clip(max=1) ** 2
        noise, gaps = evidence.of_sums(residuals, groups, least), summed(residuals)
        response = summed(self.response[output])
        shared = beyond_overall * gaps.sum() * response / max(response.sum(), 1e-300)
        excess = np.abs(gaps - gaps.clip(shared.clip(max=0), shared.clip(min=0)))
        observed, expected = summed(self.observed[output]), summed(self.expected[output])
        lowest = -np.inf if loss.is_least_squares else 0
        highest = 1 if loss.is_for_classes or loss.has_corner else np.inf
        columns = {
            "group": grouping.names,
            "rows": np.bincount(groups),
            "share": size / size.sum(),
            "observed": observed / size,
            "expected": expected / size,
            "low": ((observed - noise.reach) / size).clip(lowest, highest),
            "high": ((observed + noise.reach) / size).clip(lowest, highest),
        }
        if loss.link_name != "identity":
            columns["ratio"] = observed / expected.clip(1e-300)
        p_values = noise.p_value(excess - summed(self.slack[output]), self.inflation)
        return pd.DataFrame(columns | {"p_value": p_values})
