"""Warnings about the data, given once for each column however many batches there are."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")


class DataWarning(UserWarning):
    """Something in the data may make a result misleading.

    The `message` says what, and `column` names where, if that is known.
    """

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


def warning_once(work: Callable[[T], U], batches: Iterable[T]) -> Iterator[U]:
    """Yield work(batch) for each batch, without repeating a warning about a column."""
    warned = set()
    for batch in batches:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = work(batch)
        for warning in caught:
            if (subject := getattr(warning.message, "column", str(warning.message))) not in warned:
                warned.add(subject)
                warnings.warn(warning.message, stacklevel=3)
        yield result
