"""What a notebook shows for an estimator."""

from collections.abc import Callable
from typing import Any

from sklearn.base import BaseEstimator


class ShownInNotebooks(BaseEstimator):
    """Once fitted, it shows its terms in place of scikit-learn's diagram."""

    @property
    def _repr_html_(self) -> Callable[[], str]:
        diagram: Callable[[], str] = super()._repr_html_  # absent under display="text"
        return self._terms_html if hasattr(self, "model_") else diagram

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        html = {"text/html": self._repr_html_()} if hasattr(self, "_repr_html_") else {}
        return {"text/plain": repr(self), **html}

    def _terms_html(self) -> str:
        from prada_fast.report.card import card

        return card(self.model_, repr(self))
