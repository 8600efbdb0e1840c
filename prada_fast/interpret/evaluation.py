"""How well a model does on some rows, beside a linear model."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from sklearn.metrics import roc_auc_score

from prada_fast.data.features.target_coding import TargetCoding
from prada_fast.losses import SquaredError
from prada_fast.network import Array

BINS, DECILES = 32, 10


class Scored(NamedTuple):
    """Rows as a fit sees them, with scores of shape (outputs, rows)."""

    y: Array
    weight: Array | None
    offset: Array | None  # from the exposure and the offset column; the scores include it
    ours: Array
    linear: Array
    taken_off: Array | float = 0.0  # the targets, in their own units


@dataclass(frozen=True)
class Calibration:
    """By tenths of the rows, in order of their scores: the mean prediction and the mean target,
    or for a quantile the share of targets at or under it."""

    expected: list[float]
    observed: list[float]
    shares: list[float]

    @classmethod
    def of(cls, ranks: Array, expected: Array, observed: Array, weight: Array) -> Self:
        order = np.argsort(ranks, kind="stable")
        reached = np.cumsum(weight[order]) / weight.sum()
        edges = ranks[order[np.searchsorted(reached, np.arange(1, DECILES) / DECILES)]]
        _, bins = np.unique(np.searchsorted(edges, ranks), return_inverse=True)
        totals = np.bincount(bins, weight)
        means = (np.bincount(bins, weight * values) / totals for values in (expected, observed))
        return cls(*(values.tolist() for values in (*means, totals / totals.sum())))


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Errors are in the target's units; for classes, the RMSE is that of the probabilities. It
    holds counts, not rows, so it can be saved and sent."""

    rows: str  # "training", "held-out" or "given"
    n_rows: int
    sd: float  # of the target
    rmse: float
    linear_rmse: float
    prediction_edges: list[float]
    residual_edges: list[float]
    counts: list[list[int]]  # by prediction, then residual
    # The rest is for losses other than least squares. Lists are of the model, the linear model
    # and a constant.
    deviances: list[float] = field(default_factory=list)
    aucs: list[float] = field(default_factory=list)  # if the rows have two classes or more
    coverages: list[float] = field(default_factory=list)  # the share at or under a quantile
    calibrations: list[Calibration] = field(default_factory=list)  # by output
    confusion: list[list[float]] = field(default_factory=list)  # rows, by class and then prediction
    held: str = ""  # what held-out rows make up, such as "41 held-out weeks", if not random rows

    @classmethod
    def of(cls, rows: str, target: TargetCoding, scored: Scored) -> Self:
        loss, (y, weight, offset, ours, linear, taken_off) = target.loss, scored
        if target.floor is not None:
            ours = np.maximum(ours, target.scale.apply(np.asarray(target.floor - taken_off)))
        weight = np.ones(len(y)) if weight is None else weight / weight.max()
        models = ours, linear, loss.constant_scores(y, weight, offset)
        means = [loss.inverse_link(scores) for scores in models]
        actual = y[None] if len(ours) == 1 else (y == np.arange(len(ours))[:, None]).astype(float)
        error, every = SquaredError().root_mean_deviance, np.tile(weight, len(ours))
        rmse, linear_rmse, sd = (
            target.unit * error(actual.ravel(), m.ravel(), every) for m in means
        )
        histogram = _histogram(
            target.decode(means[0].ravel()) + taken_off, target.unit * (actual - means[0]).ravel()
        )
        found = cls(rows, len(y), sd, rmse, linear_rmse, *histogram)
        if loss.is_least_squares:
            return found
        unit = loss.deviance_unit(target.unit)
        deviances = [unit * _mean(loss.deviance(y, scores).ravel(), weight) for scores in models]
        observed = actual <= ours if loss.has_corner else target.decode(actual)
        by_output = zip(ours - (0 if offset is None else offset), means[0], observed, strict=True)
        calibrations = [
            Calibration.of(
                mean if loss.is_for_classes else rank, target.decode(mean) + taken_off, seen, weight
            )
            for rank, mean, seen in by_output
        ]
        found = replace(found, deviances=deviances, calibrations=calibrations)
        if loss.has_corner:
            return replace(found, coverages=[_mean(y <= scores[0], weight) for scores in models])
        if not target.classes:
            return found
        count, chosen = len(target.classes), ours.argmax(axis=0) if len(ours) > 1 else ours[0] > 0
        cells = np.bincount(y.astype(int) * count + chosen, weight / weight.mean(), count * count)
        aucs = [_auc(actual, mean, weight) for mean in means] if np.ptp(y) else []
        return replace(
            found, aucs=aucs, confusion=cells.reshape(count, count).astype(float).tolist()
        )

    def r2(self, rmse: float) -> float:
        return 1 - (rmse / self.sd) ** 2 if self.sd else float("nan")


def _mean(values: Array, weight: Array) -> float:
    return float(np.average(values, weights=weight))


def _auc(actual: Array, chances: Array, weight: Array) -> float:
    """For many classes, the mean of each against the rest."""
    pairs = zip(actual, chances, strict=True)
    return float(
        np.mean(
            [
                roc_auc_score(a, c, sample_weight=weight) if np.ptp(c) else 0.5
                for a, c in pairs
                if np.ptp(a)
            ]
        )
    )


def _histogram(ours: Array, residuals: Array) -> tuple[list[float], list[float], list[list[int]]]:
    reach = float(np.quantile(np.abs(residuals), 0.999)) or 1.0
    margin = 1e-6 * max(reach, float(np.abs(ours).max())) * (np.ptp(ours) == 0)
    edges = (
        np.linspace(ours.min() - margin, ours.max() + margin, BINS + 1),
        np.linspace(-reach, reach, BINS + 1),
    )
    counts = np.histogram2d(ours, np.clip(residuals, -reach, reach), edges)[0].astype(int)
    return edges[0].tolist(), edges[1].tolist(), counts.tolist()
