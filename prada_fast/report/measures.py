"""The report's tables of how well a model predicts. Cells are text, and the page escapes them."""

from typing import NamedTuple

from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.evaluation import Evaluation
from prada_fast.interpret.scales import error_name
from prada_fast.text import amount

MAX_CLASSES_SHOWN = 12
ROUNDING = 5e-4  # a smaller share prints as 0.0%


class TextTable(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def measures(model: AdditiveModel, evaluation: Evaluation) -> TextTable:
    names = ["This model", f"A {model.baseline_name}", model.null_name.capitalize()]
    if model.loss.is_least_squares:
        errors, names[-1] = (
            (evaluation.rmse, evaluation.linear_rmse, evaluation.sd),
            names[-1] if model.encoder.offset else "The mean alone",
        )
        shares = [_explained(evaluation.r2(error)) if evaluation.sd else "–" for error in errors]
        columns = {
            "Typical error (RMSE)": [*map(amount, errors)],
            "Variance explained (R²)": shares,
        }
    else:
        (name, share), (*_, whole) = error_name(model.encoder), evaluation.deviances
        columns = {
            name[0].upper() + name[1:]: [amount(share * own, 4) for own in evaluation.deviances],
            "Explained": [
                _explained(1 - own / whole) if whole else "–" for own in evaluation.deviances
            ],
            "AUC": [f"{auc:.3f}" for auc in evaluation.aucs],
            "Coverage: rows at or under": [f"{own:.1%}" for own in evaluation.coverages],
        }
        columns = {title: cells for title, cells in columns.items() if cells}
    return TextTable(
        ["", *columns], [list(row) for row in zip(names, *columns.values(), strict=True)]
    )


def _explained(share: float) -> str:
    return "none" if share < -ROUNDING else f"{max(share, 0):.1%}"


def remark(model: AdditiveModel, evaluation: Evaluation) -> str:
    """Explain a model that does worse than one without columns."""
    *errors, null = evaluation.deviances or (evaluation.rmse, evaluation.linear_rmse, evaluation.sd)
    names = "this model", f"the {model.baseline_name}"
    worse = [name for name, own in zip(names, errors, strict=True) if own > (1 + ROUNDING) * null]
    if not (worse and null):
        return ""
    return (
        f"On these rows, {' and '.join(worse)} {'do' if len(worse) > 1 else 'does'} worse than "
        f"{model.null_name}. That happens when there is little for a model to find, when the rows "
        "differ from the training rows, or when a line is followed out to a few extreme values."
    )


def confusion(labels: list[str], evaluation: Evaluation) -> TextTable:
    """Of many classes, each gets only its commonest confusion."""
    by_class = list(zip(labels, evaluation.confusion, strict=True))
    if len(labels) <= MAX_CLASSES_SHOWN:
        rows = [[label, *(f"{count:,.0f}" for count in counts)] for label, counts in by_class]
        return TextTable(["Actual ↓, predicted →", *labels], rows)
    rows = []
    for place, (label, counts) in enumerate(by_class):
        most, other = max((count, k) for k, count in enumerate(counts) if k != place)
        mistake = f"{labels[other]} ({most:,.0f})" if most else "–"
        rows.append([label, f"{sum(counts):,.0f}", f"{counts[place]:,.0f}", mistake])
    return TextTable(["Actual", "Rows", "Predicted right", "Most often taken for"], rows)


def deciles(evaluation: Evaluation) -> TextTable:
    own = evaluation.calibrations[0]
    rows = []
    for number, (expected, observed, share) in enumerate(
        zip(own.expected, own.observed, own.shares, strict=True), 1
    ):
        totals = (amount(mean * share * evaluation.n_rows, 4) for mean in (observed, expected))
        rows.append([str(number), *totals, f"{observed / expected:.2f}"])
    return TextTable(["Decile", "Observed", "Expected", "Observed / expected"], rows)
