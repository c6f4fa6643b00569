"""The Gaussian of the common values: the narrow border of the regions' joint KKT matrix.

A region's tied unknowns are v = c + Z u. The common values c are the border, and u are the region's
departures from them. Each region sums up its own block as a quadratic in v. With u eliminated these
add up to the Schur complement, which gives Newton's step for c and its covariance.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from nlpepi.arrays import Floats, Integers
from nlpepi.formulation.linearization import symmetric_inverse, symmetric_root
from nlpepi.inference.joint.messages import ComponentName, RegionQuadratic
from nlpepi.inference.latent.variance_components import Effects


class RegionBlock:
    """A quadratic in the common values ``at`` some columns, with departures of these ``sds``."""

    def __init__(self, quadratic: RegionQuadratic, at: Integers, sds: Floats) -> None:
        self.quadratic, self.at, self.square, self.sds = quadratic, at, np.ix_(at, at), sds
        self._moves = quadratic.departures.moves
        coupling = self._moves.T @ quadratic.curvature
        self._conditional = symmetric_inverse(coupling @ self._moves + np.diag(sds**-2.0))
        self._response = self._conditional @ coupling
        self.curvature = quadratic.curvature - coupling.T @ self._response

    def gradient(self, common: Floats) -> Floats:
        """With the departures eliminated, as in ``curvature``."""
        slope = self._slope(common)
        return slope - self._response.T @ (slope @ self._moves)

    def departures(self, common: Floats) -> Floats:
        return -self._conditional @ (self._slope(common) @ self._moves)

    def freedom(self, covariance: Floats) -> Floats:
        """The share of each departure that the data decide."""
        carried = np.einsum("ij,ij->i", self._response @ covariance[self.square], self._response)
        return np.clip(1 - (np.diag(self._conditional) + carried) / self.sds**2, 0, 1)

    def _slope(self, common: Floats) -> Floats:
        quadratic = self.quadratic
        return quadratic.gradient + quadratic.curvature @ (common[self.at] - quadratic.values)


class SchurComplement:
    """The ``curvature`` of the joint objective in the common values, and its inverse.

    ``columns`` are each region's among the common values, and ``prior`` is the curvature of their
    own prior. ``sd`` gives that of a component within a region.
    """

    def __init__(
        self,
        quadratics: Mapping[str, RegionQuadratic],
        columns: Mapping[str, Integers],
        prior: Floats,
        sd: Callable[[ComponentName], float],
    ) -> None:
        self.curvature, self.blocks = prior.copy(), {}
        for region, quadratic in quadratics.items():
            sds = quadratic.departures.sds(region, sd)
            self.blocks[region] = block = RegionBlock(quadratic, columns[region], sds)
            self.curvature[block.square] += block.curvature
        self.covariance = symmetric_inverse(self.curvature)

    def gradient(self, common: Floats) -> Floats:
        """Of all regions' objectives, without the prior."""
        total = np.zeros(len(common))
        for block in self.blocks.values():
            total[block.at] += block.gradient(common)
        return total

    def effects(self, mode: Floats) -> dict[ComponentName, Effects]:
        """Those of each kind of departure: within each region, and in all together."""
        found: dict[ComponentName, Effects] = {}
        for region, block in self.blocks.items():
            scaled, freedom = block.departures(mode) / block.sds, block.freedom(self.covariance)
            for name, rows in block.quadratic.departures.components.items():
                own = Effects(np.sum(scaled[rows] ** 2), freedom[rows].sum())
                found[name.within(region)] = own
                found[name] = Effects(*np.add(found.get(name, 0.0), own))
        return found

    def caused_by(self, sd: Callable[[ComponentName], float], *, shared: bool = False) -> Floats:
        """The covariance that the mode gets from the departures, or the ``shared`` deviations."""
        scores = np.zeros_like(self.covariance)
        for region, block in self.blocks.items():
            effects = block.quadratic.deviations if shared else block.quadratic.departures
            root = block.curvature @ effects.moves * effects.sds(region, sd)
            scores[block.square] += root @ root.T
        return self.covariance @ scores @ self.covariance

    def without(self, region: str, covariance: Floats) -> Floats:
        """What is left of the precision of a region's common values without its own data."""
        block = self.blocks[region]
        root = symmetric_root(symmetric_inverse(covariance[block.square]) - block.curvature)
        return root @ root
