"""Measures of accuracy and calibration. Each interval comes from the rows' influences."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from prada_fast.interpret.checking.bins import Grouping
from prada_fast.interpret.checking.evidence import Evidence, flagged
from prada_fast.interpret.checking.outcomes import Outcomes
from prada_fast.interpret.evaluation import ranked_right
from prada_fast.interpret.scales import error_name
from prada_fast.network import Array

SLOPE = "calibration slope"
TOLERATED_SLOPE = 0.05  # from 1


class Measure(NamedTuple):
    estimate: float
    influence: Array  # by row: the estimate moves like its weighted mean
    least: float = -np.inf
    most: float = np.inf

    def line(self, evidence: Evidence) -> dict[str, float]:
        reach = float(evidence.of_mean(self.influence).reach)
        low, high = np.clip([self.estimate - reach, self.estimate + reach], self.least, self.most)
        return {"estimate": self.estimate, "low": low, "high": high}


def measures_of(outcomes: Outcomes) -> pd.DataFrame:
    evidence = outcomes.evidence
    lines = {name: measure.line(evidence) for name, measure in _accuracy(outcomes)}
    lines |= dict(_levels(outcomes))
    if slope := _slope(outcomes):
        excess = abs(slope.estimate - 1) - TOLERATED_SLOPE
        p_value = float(evidence.of_mean(slope.influence).p_value(excess, outcomes.inflation))
        lines[SLOPE] = slope.line(evidence) | {"ideal": 1.0, "p_value": p_value}
    frame = pd.DataFrame.from_dict(lines, "index").rename_axis("measure")
    return frame.assign(flagged=flagged(frame["p_value"]))


def mean_of(values: Array, evidence: Evidence, *bounds: float) -> Measure:
    return Measure(evidence.mean(values), values, *bounds)


def root_mean_of(squares: Array, evidence: Evidence) -> Measure:
    root = evidence.mean(squares) ** 0.5
    return Measure(root, squares / (2 * root or 1), 0)


def _accuracy(outcomes: Outcomes) -> Iterator[tuple[str, Measure]]:
    model, evidence, y, scores = outcomes.model, outcomes.evidence, outcomes.y, outcomes.scores
    loss = model.loss
    deviances = loss.deviance(y, scores).ravel()
    if loss.is_least_squares:
        yield "RMSE", root_mean_of(deviances, evidence)
        yield "MAE", mean_of(np.sqrt(deviances), evidence, 0)
    else:
        name, share = error_name(model.encoder)
        yield name, mean_of(share * deviances, evidence, 0)
    constant = loss.constant_scores(y, evidence.shares, np.log(outcomes.exposure))
    nulls = loss.deviance(y, constant).ravel()
    if np.ptp(y) and (null := evidence.mean(nulls)) > 0:
        left = evidence.mean(deviances) / null
        name = "R²" if loss.is_least_squares else "deviance explained"
        yield name, Measure(1 - left, (left * nulls - deviances) / null, most=1)
    if loss.is_for_classes:
        pairs = zip(outcomes.observed, outcomes.expected, strict=True)
        if areas := [_auc(seen, chance, evidence) for seen, chance in pairs if np.ptp(seen)]:
            influence = np.mean([own.influence for own in areas], axis=0)
            yield "AUC", Measure(float(np.mean([own.estimate for own in areas])), influence, 0, 1)
        chosen = scores.argmax(axis=0) if model.has_many_classes else scores[0] > 0
        yield "accuracy", mean_of((chosen == y).astype(float), evidence, 0, 1)


def _auc(seen: Array, chances: Array, evidence: Evidence) -> Measure:
    """DeLong's: a row's influence is the share of the other class that it is ranked right with."""
    right, rate = ranked_right(seen, chances, evidence.shares), evidence.mean(seen)
    area = evidence.mean(seen * right) / rate
    return Measure(area, (right - area) / np.where(seen, rate, 1 - rate))


def _levels(outcomes: Outcomes) -> Iterator[tuple[str, dict[str, float]]]:
    """Observed against expected, over all the rows."""
    model, everything = outcomes.model, Grouping(np.zeros(len(outcomes.y), int), [""], False)
    for output, own in enumerate(model.by_output):
        line: Any = outcomes.of_output(everything, output, False).iloc[0]
        ends = line[["observed", "low", "high"]].to_numpy(float)
        if model.loss.has_corner:
            name, ideal = "coverage", line["expected"]
        elif model.loss.is_least_squares:
            name, ideal, ends = "observed - expected", 0.0, ends - line["expected"]
        else:
            name, ideal, ends = "observed / expected", 1.0, ends / line["expected"]
        name += f": {own.class_label}" if model.has_many_classes else ""
        found = dict(zip(("estimate", "low", "high"), ends, strict=True))
        yield name, found | {"ideal": ideal, "p_value": line["p_value"]}


def _slope(outcomes: Outcomes) -> Measure | None:
    """Refit a shift and a factor of the scores under the model's loss, and return the factor."""
    y, shares, exact = outcomes.y, outcomes.evidence.shares, outcomes.model.loss
    rates = outcomes.scores - np.log(outcomes.exposure)
    centred = rates - (rates @ shares)[:, None]
    spread = float(np.sqrt(np.mean(centred**2 @ shares)))
    if spread <= 1e-9 * np.abs(rates).max() or not np.ptp(y):
        return None
    start = outcomes.scores + exact.best_shift(y, outcomes.scores, shares)[:, None]
    loss: Any = exact
    step = 1e-4 * spread
    if exact.has_corner:  # its curvature is the residuals' density, which needs a wide window
        step = 0.25 * float(np.abs(y - start)[0] @ shares) or step
        loss = replace(loss, width=step / 25)
    directions = np.array([np.full(start.shape, spread), centred])  # (2, outputs, rows)
    unit = float(loss.deviance(y, start).ravel() @ shares) or 1.0

    def by_row(scores: Array) -> Array:
        return np.einsum("pkn,kn->pn", directions, loss.gradient(y, scores))

    def objective(moves: Array) -> tuple[float, Array]:
        scores = start + np.tensordot(moves, directions, 1)
        return loss.deviance(y, scores).ravel() @ shares / unit, 2 * by_row(scores) @ shares / unit

    moves = optimize.minimize(objective, np.zeros(2), jac=True, method="BFGS").x
    best = start + np.tensordot(moves, directions, 1)
    hessian = []
    for direction in directions:
        # Each row moves by `step` at most, and so has the same window.
        sizes = np.abs(direction).max(axis=0).clip(1e-300)
        nudge = step * (direction / sizes)
        hessian.append((by_row(best + nudge) - by_row(best - nudge)) @ (shares * sizes / 2 / step))
    inverse = np.linalg.pinv(np.array(hessian), 1e-8)  # a softmax ignores the shift
    return Measure(1 + float(moves[1]), -inverse[1] @ by_row(best))
