"""The bases in which a parameter varies with time."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from nlpepi.arrays import Floats, Integers

# The four uniform cubic B-splines on one interval (columns), in powers of the share of it (rows).
_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Basis:
    """A curve is ``matrix(t) @ coefficients``, on the scale of its link.

    Where a basis is ``lifted``, the program gives the curve a variable of its own at each node,
    which keeps the Hessian sparse and takes the bounds. Otherwise the coefficients take them.
    """

    lifted: ClassVar[bool]

    @property
    def size(self) -> int:
        raise NotImplementedError

    def matrix(self, t: Floats) -> sparse.csr_array:
        raise NotImplementedError

    def curve(self, coefficients: Floats) -> Callable[[Any], Any]:
        """The curve as a function that is quick to call at one time after another.

        A spline also takes several columns of coefficients, and then gives a value for each.
        """
        raise NotImplementedError

    def constant(self, value: float) -> Floats:
        """The coefficients of a curve that stays at one value."""
        return np.full(self.size, value)

    @property
    def roughness(self) -> sparse.csr_array | None:
        """D, where |D θ|² is about ∫ (dθ/dt)² dt; None for a basis that needs no penalty.

        Dividing that by σ² makes the curve a Brownian motion that moves by σ in a day, whatever
        the spacing of its knots.
        """
        return None

    @property
    def bending(self) -> sparse.csr_array | None:
        """D, where |D θ|² is about ∫ (d²θ/dt²)² dt, for a basis that can hold a sawtooth."""
        return None

    def project(self, t: Floats, values: Floats) -> Floats:
        """The coefficients of a smooth curve close to these values."""
        from scipy.sparse.linalg import spsolve

        matrix, level = self.matrix(t), float(values.mean())
        normal = matrix.T @ matrix + 1e-8 * sparse.eye_array(self.size)
        if (roughness := self.roughness) is not None:
            normal = normal + 4 * len(t) / t[-1] * roughness.T @ roughness
        return self.constant(level) + spsolve(normal.tocsc(), matrix.T @ (values - level))


@dataclass(frozen=True)
class Spline(Basis):
    """Cubic B-splines on equal intervals from 0 to ``end``."""

    end: float
    intervals: int
    lifted = True

    @classmethod
    def every(cls, days: float, end: float) -> Spline:
        return cls(end, max(math.ceil(end / days - 1e-9), 1))

    @property
    def size(self) -> int:
        return self.intervals + 3

    @property
    def _knots(self) -> Floats:
        return np.arange(-3, self.intervals + 4) * (self.end / self.intervals)

    def matrix(self, t: Floats) -> sparse.csr_array:
        position = np.asarray(t, dtype=float) * (self.intervals / self.end)
        interval = np.clip(np.floor(position), 0, self.intervals - 1).astype(int)
        return _banded(np.vander(position - interval, 4, True) @ _CUBIC, interval, self.size)

    def curve(self, coefficients: Floats) -> Callable[[Any], Any]:
        windows = np.lib.stride_tricks.sliding_window_view(coefficients, 4, axis=0)
        cubics = np.moveaxis(windows @ _CUBIC.T, -1, 1)
        # For one curve, Python's own floats are quicker than NumPy's.
        cubics = cubics.tolist() if coefficients.ndim == 1 else cubics
        per_day, last = self.intervals / self.end, self.intervals - 1

        def value(t: Any) -> Any:
            if isinstance(t, np.ndarray):
                values = self.matrix(t.ravel()) @ coefficients
                return values.reshape(t.shape + coefficients.shape[1:])
            interval = min(max(int(t * per_day), 0), last)
            share, (a, b, c, d) = t * per_day - interval, cubics[interval]
            return a + share * (b + share * (c + share * d))

        return value

    @property
    def roughness(self) -> sparse.csr_array:
        return _differences(self._knots[: self.size])


@dataclass(frozen=True)
class Periodic(Basis):
    """Cubic B-splines on equal intervals of a ``period``, which repeat at all times.

    The time t = 0 lies ``shift`` days into the cycle.
    """

    period: float
    intervals: int
    shift: float = 0.0
    lifted = True

    @classmethod
    def every(cls, days: float, period: float) -> Periodic:
        """With at least four knots, which one cubic B-spline spans."""
        return cls(period, max(round(period / days), 4))

    @property
    def size(self) -> int:
        return self.intervals

    @property
    def _one_cycle(self) -> tuple[Spline, Integers]:
        """An ordinary spline over one period, and which of ours each of its coefficients is."""
        spline = Spline(self.period, self.intervals)
        return spline, np.arange(spline.size) % self.size

    def matrix(self, t: Floats) -> sparse.csr_array:
        spline, ours = self._one_cycle
        wrapped = sparse.eye_array(self.size, format="csr")[ours]
        return spline.matrix((np.asarray(t) + self.shift) % self.period) @ wrapped

    def curve(self, coefficients: Floats) -> Callable[[Any], Any]:
        spline, ours = self._one_cycle
        cycle = spline.curve(coefficients[ours])
        return lambda t: cycle((t + self.shift) % self.period)

    @property
    def roughness(self) -> sparse.csr_array:
        """The innovations of a Brownian bridge that returns to the first coefficient.

        Their squares add up to those of all differences around the cycle. But there is one fewer,
        so that the rows are independent, as the marginal likelihood requires.
        """
        rows = np.arange(self.size - 1)
        remaining = self.size - rows
        innovations = np.zeros((self.size - 1, self.size))
        innovations[rows, rows + 1] = 1.0
        innovations[rows, rows] -= 1 - 1 / remaining
        innovations[:, 0] -= 1 / remaining
        variances = self.period / self.intervals * (1 - 1 / remaining)
        return sparse.csr_array(innovations / np.sqrt(variances)[:, None])


@dataclass(frozen=True)
class Legendre(Basis):
    """Legendre polynomials, with the times ``first`` and ``last`` mapped to -1 and 1."""

    terms: int
    first: float
    last: float
    lifted = True

    @property
    def size(self) -> int:
        return self.terms

    def mapped(self, t: Any) -> Any:
        return (2 * t - self.first - self.last) / (self.last - self.first)

    def matrix(self, t: Floats) -> sparse.csr_array:
        return sparse.csr_array(legendre.legvander(self.mapped(np.asarray(t)), self.terms - 1))

    def curve(self, coefficients: Floats) -> Callable[[Any], Any]:
        # As cosines, one call takes a few array operations instead of a loop over the terms.
        middle, half, orders = self.last / 2, self.last / 2 + 1e-9, np.arange(self.terms)
        chebyshev = np.polynomial.chebyshev.chebinterpolate(
            lambda x: legendre.legval(self.mapped(middle + half * x), coefficients), self.terms - 1
        )
        return lambda t: (
            np.cos(np.multiply.outer(np.arccos((t - middle) / half), orders)) @ chebyshev
        )

    def constant(self, value: float) -> Floats:
        return np.eye(self.terms)[0] * value


@dataclass(frozen=True)
class Steps(Basis):
    """One value up to and including each of the times ``changes``, and one after the last."""

    changes: tuple[float, ...]
    lifted = False

    @property
    def size(self) -> int:
        return len(self.changes) + 1

    def matrix(self, t: Floats) -> sparse.csr_array:
        places = np.arange(len(t)), np.searchsorted(self.changes, t)
        return sparse.csr_array((np.ones(len(t)), places), shape=(len(t), self.size))

    def curve(self, coefficients: Floats) -> Callable[[Any], Any]:
        changes = np.array(self.changes)
        return lambda t: coefficients[changes.searchsorted(t)]


@dataclass(frozen=True)
class Pointwise(Basis):
    """One value at each of the ``times``, joined by straight lines."""

    times: tuple[float, ...]
    lifted = False

    @property
    def size(self) -> int:
        return len(self.times)

    def matrix(self, t: Floats) -> sparse.csr_array:
        position = np.interp(t, self.times, np.arange(self.size))
        interval = np.minimum(position.astype(int), self.size - 2)
        share = position - interval
        return _banded(np.column_stack([1 - share, share]), interval, self.size)

    def curve(self, coefficients: Floats) -> Callable[[Any], Any]:
        times = np.array(self.times)
        return lambda t: np.interp(t, times, coefficients)

    @property
    def roughness(self) -> sparse.csr_array:
        return _differences(np.array(self.times))

    @property
    def bending(self) -> sparse.csr_array:
        times = np.array(self.times)
        slopes = sparse.diags_array(np.diff(times) ** -0.5) @ self.roughness
        return sparse.csr_array(_differences((times[1:] + times[:-1]) / 2) @ slopes)


def _banded(values: Floats, first: Integers, size: int) -> sparse.csr_array:
    """Each row holds its ``values`` from the column ``first`` on."""
    count, width = values.shape
    columns, starts = first[:, None] + np.arange(width), width * np.arange(count + 1)
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(count, size))
    matrix.eliminate_zeros()
    return matrix


def _differences(times: Floats) -> sparse.csr_array:
    scale = 1 / np.sqrt(np.diff(times))
    shape = len(scale), len(times)
    return sparse.diags_array([-scale, scale], offsets=[0, 1], shape=shape, format="csr")
