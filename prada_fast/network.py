"""The network as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Network:
    """``f(x) = tanh(x @ w1 + b1) @ w2 + x @ slopes + b2``, on encoded columns.

    Attributes
    ----------
    w1, mask : ndarray of shape (columns, units)
        The input weights, and which of them are links. A weight outside the mask is zero.
    b1, w2 : ndarray of shape (units,)
    slopes, slope_mask : ndarray of shape (columns,)
        The exact linear terms, and which of them exist.
    b2 : float
    """

    w1: Array
    b1: Array
    w2: Array
    b2: float
    slopes: Array
    mask: Array
    slope_mask: Array

    @classmethod
    def of(
        cls,
        w1: ArrayLike,
        b1: ArrayLike,
        w2: ArrayLike,
        b2: float,
        slopes: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        slope_mask: ArrayLike | None = None,
    ) -> Self:
        """Build a float32 network. A mask that is not given marks the nonzero weights."""
        w1 = np.asarray(w1, np.float32)
        slopes = np.zeros(len(w1), np.float32) if slopes is None else np.asarray(slopes, np.float32)
        mask = np.asarray(w1 if mask is None else mask, bool)
        slope_mask = np.asarray(slopes if slope_mask is None else slope_mask, bool)
        return cls(
            w1=np.where(mask, w1, np.float32(0)),
            b1=np.asarray(b1, np.float32),
            w2=np.asarray(w2, np.float32),
            b2=float(np.float32(b2)),
            slopes=np.where(slope_mask, slopes, np.float32(0)),
            mask=mask,
            slope_mask=slope_mask,
        )

    @classmethod
    def constant(cls, n_columns: int, value: float) -> Self:
        return cls.of(np.zeros((n_columns, 0)), [], [], value)

    @property
    def n_columns(self) -> int:
        return self.w1.shape[0]

    @property
    def n_units(self) -> int:
        return self.w1.shape[1]

    @property
    def n_links(self) -> int:
        """Links from inputs to units."""
        return int(np.count_nonzero(self.mask))

    @property
    def n_parameters(self) -> int:
        return self.n_links + 2 * self.n_units + int(np.count_nonzero(self.slope_mask)) + 1

    def flatten(
        self, w1: ArrayLike = 0, b1: ArrayLike = 0, w2: ArrayLike = 0, slopes: ArrayLike = 0
    ) -> Array:
        """Lay out one value for each parameter as `vector` does, with 0 for `b2`."""
        if all(isinstance(value, int | float) for value in (w1, b1, w2, slopes)):  # the usual case
            counts = self.n_links, self.n_units, self.n_units, np.count_nonzero(self.slope_mask), 1
            return np.array([w1, b1, w2, slopes, 0], float).repeat(np.array(counts))
        links = np.broadcast_to(w1, self.w1.shape).T[self.mask.T]
        for_units = [np.broadcast_to(values, self.n_units) for values in (b1, w2)]
        lines = np.broadcast_to(slopes, self.n_columns)[self.slope_mask]
        return np.concatenate([links, *for_units, lines, [0]])

    def vector(self) -> Array:
        """Return the live parameters: links unit by unit, then b1, w2, slopes and b2."""
        parts = self.w1.T[self.mask.T], self.b1, self.w2, self.slopes[self.slope_mask], [self.b2]
        return np.concatenate(parts, dtype=np.float32)

    def with_vector(self, vector: Array) -> Self:
        vector = vector.astype(np.float32)
        links, units = self.n_links, self.n_units
        w1, slopes = np.zeros_like(self.w1), np.zeros_like(self.slopes)
        w1.T[self.mask.T] = vector[:links]
        b1, w2 = vector[links : links + 2 * units].reshape(2, units)
        slopes[self.slope_mask] = vector[links + 2 * units : -1]
        return replace(self, w1=w1, b1=b1, w2=w2, b2=float(vector[-1]), slopes=slopes)

    @property
    def output_weights(self) -> Array:
        """Return w2 and then the slopes: the parameters in which the network is linear."""
        return np.concatenate([self.w2, self.slopes[self.slope_mask]])

    def with_output_weights(self, weights: Array, b2: float) -> Self:
        slopes = np.zeros_like(self.slopes)
        slopes[self.slope_mask] = weights[self.n_units :]
        w2 = weights[: self.n_units].astype(np.float32)
        return replace(self, w2=w2, slopes=slopes, b2=float(np.float32(b2)))

    def take_units(self, units: Array) -> Self:
        """Keep the units given by an index array or a boolean mask, and every linear term."""
        w1, mask = self.w1[:, units], self.mask[:, units]
        return replace(self, w1=w1, b1=self.b1[units], w2=self.w2[units], mask=mask)

    def joined(self, other: Self) -> Self:
        """Append another network's units."""
        names = "w1", "b1", "w2", "mask"
        w1, b1, w2, mask = (np.hstack([getattr(self, n), getattr(other, n)]) for n in names)
        return replace(self, w1=w1, b1=b1, w2=w2, mask=mask)

    @classmethod
    def summed(cls, networks: Sequence[Self], factors: Sequence[float]) -> Self:
        """Return the weighted sum, with one unit in place of equal ones."""
        w1, b1 = (np.hstack([getattr(network, n) for network in networks]) for n in ("w1", "b1"))
        w2 = np.concatenate(
            [f * n.w2.astype(float) for f, n in zip(factors, networks, strict=True)]
        )
        places: dict[bytes, int] = {}
        names = (unit.tobytes() for unit in np.vstack([w1, b1]).T + np.float32(0))  # no -0.0
        firsts = np.array([places.setdefault(name, i) for i, name in enumerate(names)], int)
        slopes, b2 = (np.dot(factors, [getattr(n, p) for n in networks]) for p in ("slopes", "b2"))
        return cls.of(w1, b1, np.bincount(firsts, w2, len(b1)), float(b2), slopes).compact()

    def with_mask(self, mask: Array) -> Self:
        return replace(self, w1=np.where(mask, self.w1, np.float32(0)), mask=mask)

    def without_slopes(self, columns: Array | None = None) -> Self:
        """Remove the linear terms of the columns in a boolean mask; by default, all."""
        keep = self.slope_mask & (False if columns is None else ~columns)
        return replace(self, slopes=np.where(keep, self.slopes, np.float32(0)), slope_mask=keep)

    def compact(self) -> Self:
        """Return the same function without zero links or idle units.

        Units with the same inputs become neighbours, which the kernels run faster.
        """
        mask = self.w1 != 0
        constant = ~mask.any(axis=0)
        b2 = self.b2 + float(np.tanh(self.b1[constant].astype(float)) @ self.w2[constant])
        live = np.flatnonzero(~constant & (self.w2 != 0))
        order = sorted(live, key=lambda unit: (~mask[:, unit]).tobytes())
        tidy = replace(self, b2=float(np.float32(b2)), mask=mask, slope_mask=self.slopes != 0)
        return tidy.take_units(np.array(order, dtype=int))
