"""The latent model's posterior over every variable: a mixture of Gaussians.

There is one component for each smoothness and each set of changepoints. The mixture is kept as a
mean, a few dozen directions, and the coordinates of a sample along them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from nlpepi.arrays import Floats, column_blocks
from nlpepi.inference.latent.curve import CurveModel
from nlpepi.inference.latent.model import LatentGaussianModel


@dataclass(frozen=True)
class MixtureOptions:
    """How finely the mixture is represented.

    Attributes:
        draws: the size of the sample, which sets the Monte Carlo error of a limit to about 0.06 sd.
        sketch: the directions of the changepoints' sharp parts are found from this many draws.
        least_sharp: a direction with a smaller sd, in sizes of the curve, is left out.
        at_once: the directions that are held together, each as long as the program.
    """

    draws: int = 2000
    sketch: int = 200
    least_sharp: float = 0.005
    at_once: int = 48


class _Sharp(NamedTuple):
    """What a curve's basis cannot follow in each draw: ``shapes`` (node, shape) @ ``amounts``."""

    shapes: Floats
    amounts: sparse.csr_array


@dataclass(frozen=True, eq=False)
class _Moments:
    """The ``mean`` and a ``root`` of the covariance of moves stacked on amounts of ``sharp``,
    which is (variable, direction). ``coordinates`` (draw, direction) have the covariance I."""

    sharp: Floats
    mean: Floats
    root: Floats
    coordinates: Floats | None


class Mixture:
    """Every variable is the point's, plus ``shift``, plus ``spread`` times coordinates.

    ``further`` (variable, direction) is a square root of any independent Gaussian uncertainty.
    """

    options = MixtureOptions()

    def __init__(
        self, model: LatentGaussianModel, curves: Sequence[CurveModel], further: Floats | None
    ) -> None:
        self.model, self.curves, self._point = model, curves, model.point
        self._independent = np.hstack([model.unexplained, *([] if further is None else [further])])

    @cached_property
    def is_plain(self) -> bool:
        """Whether it is the Gaussian that the objective's curvature gives, around the point."""
        return not (self.curves or self._independent.size)

    @cached_property
    def shift(self) -> Floats:
        change = self._changes(self._moments.mean[:, None], self._moments.sharp)[:, 0]
        shift = self.model.mean_change(change + self._point.tangent @ self.model.mode)
        return 0 * shift if self._constrained else shift

    def spread(self) -> Iterator[Floats]:
        """(variable, direction): a square root of the covariance, some directions at a time."""
        return self._directions(self._moments.root)

    @cached_property
    def variances(self) -> Floats:
        """Of every variable."""
        return sum(((block**2).sum(axis=1) for block in self.spread()), 0 * self.shift)

    @cached_property
    def coordinates(self) -> Floats | None:
        """(draw, direction), or None if they are standard normal."""
        if (own := self._moments.coordinates) is None or self._constrained:
            return None
        others = np.random.default_rng(1).standard_normal((len(own), self._independent.shape[1]))
        # Half precision is how they are stored, so a loaded result gives the same draws.
        return np.hstack([own, others]).astype(np.float16).astype(np.float32)

    def narrowed_spread(self, rows: Floats) -> Iterator[Floats]:
        """``spread`` under standard normal priors on ``rows`` times the free unknowns."""
        _, lengths, axes = np.linalg.svd(rows @ self.model.root, full_matrices=False)
        removed = axes.T * (1 - 1 / np.hypot(1, lengths))
        root, moves = self._moments.root.copy(), slice(len(removed))
        root[moves] -= removed @ (axes @ root[moves])
        return self._directions(root)

    def carrying(self, x: Floats, plain_root: Floats, rng: np.random.Generator) -> Floats:
        """Solutions (variable, column), each with a draw of all that the program holds fixed.

        ``plain_root`` is that of the covariance which the objective's curvature gives.
        """
        point, model = self._point, self.model
        free = np.setdiff1d(np.arange(len(x)), point.problem.split[0])
        deviations = np.linalg.pinv(point.tangent[free]) @ (x - point.solution.x[:, None])[free]
        moves, sharp = self._draw(np.linalg.solve(plain_root, deviations), rng)
        changes = point.tangent @ (model.root @ moves + model.mode[:, None])
        for curve, each in zip(self.curves, sharp, strict=True):
            changes += curve.response(each.shapes @ each.amounts)
        changes = model.random_changes(changes) + model.mean_change(0 * x[:, 0])[:, None]
        changes += self._independent @ rng.standard_normal((self._independent.shape[1], x.shape[1]))
        return x if self._constrained else x + changes - point.tangent @ deviations

    @cached_property
    def _constrained(self) -> bool:
        """Whether a user's constraints bind. They leave a Gaussian around the point."""
        others = np.hstack([self._moments.sharp, self._independent])
        return self._point.within_edits(others).shape != others.shape

    @cached_property
    def _moments(self) -> _Moments:
        size, sharp = len(self.model.root), [self._independent[:, :0]]
        if not self.curves:
            return _Moments(sharp[0], np.zeros(size), np.eye(size), None)
        rng = np.random.default_rng(0)
        half = _whitened(rng.standard_normal((size, max(self.options.draws // 2, 2 * size))))[1]
        moves, remainders = self._draw(np.hstack([half, -half]), rng)
        rows = [moves]
        for curve, remainder in zip(self.curves, remainders, strict=True):
            axes = self._principal_axes(remainder, self._point.discretization.sizes[curve.name])
            sharp.append(curve.response(axes))
            rows.append(axes.T @ remainder.shapes @ remainder.amounts)
        sample = np.vstack(rows)
        mean = sample.mean(axis=1)
        root, coordinates = _whitened(sample - mean[:, None])
        return _Moments(np.hstack(sharp), mean, root, coordinates.T)

    def _draw(self, moves: Floats, rng: np.random.Generator) -> tuple[Floats, list[_Sharp]]:
        """From standard normal moves to the mixture's, with each curve's sharp change."""
        remainders = []
        for curve in self.curves:
            draws = curve.posterior.draw(moves.shape[1], rng)
            moves = curve.posterior.moves(draws, moves)
            sizes = sparse.csr_array(draws.sizes)
            used = np.flatnonzero(np.diff(sizes.indptr))
            each_alone = curve.curves(sparse.eye_array(sizes.shape[0], format="csc")[:, used])
            shapes = curve.split(np.hstack([each_alone, -curve.present]))[1]
            amounts = sparse.vstack([sizes[used], np.ones((1, moves.shape[1]))], format="csr")
            remainders.append(_Sharp(shapes, amounts))
        return moves, remainders

    def _principal_axes(self, remainders: _Sharp, size: float) -> Floats:
        """(node, axis). Every direction costs a trajectory, so only the large ones are kept."""
        count = self.options.sketch
        sketch = remainders.shapes @ remainders.amounts[:, :count].toarray() / np.sqrt(count)
        if not sketch.any():
            return sketch[:, :0]
        squares, mixtures = np.linalg.eigh(sketch.T @ sketch)
        kept = squares > (self.options.least_sharp * size) ** 2
        return sketch @ mixtures[:, kept] / np.sqrt(squares[kept])

    def _changes(self, stacked: Floats, sharp: Floats) -> Floats:
        moves, amounts = np.split(stacked, [len(self.model.root)])
        changes = self._point.changes(self.model.root @ moves)
        if amounts.any():
            changes += sharp @ amounts
        return changes

    def _directions(self, root: Floats) -> Iterator[Floats]:
        own = (
            self.model.random_changes(self._changes(columns, self._moments.sharp))
            for columns in column_blocks(root, self.options.at_once)
        )
        if self._constrained:
            yield self._point.within_edits(np.hstack([*own, self._independent]))
        else:
            yield from own
            yield self._independent


def _whitened(sample: Floats) -> tuple[Floats, Floats]:
    """A root of the second moments of a sample (row, draw), and the sample divided by it."""
    moments = sample @ sample.T / sample.shape[1]
    root = np.linalg.cholesky(moments + np.diag(1e-10 * np.diag(moments) + 1e-20))
    return root, linalg.solve_triangular(root, sample, lower=True)
