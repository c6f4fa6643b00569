"""One penalized curve in the latent model: its candidate changepoints, and what they move."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nlpepi.arrays import Floats
from nlpepi.inference.estimate import Changepoint
from nlpepi.inference.latent.changepoint_prior import PRIOR, candidates, datable, day_of, ramps
from nlpepi.inference.latent.changepoint_search import OPTIONS, ChangepointSearch
from nlpepi.inference.latent.hyperposterior import Hyperposterior
from nlpepi.inference.latent.marginal_likelihood import (
    MarginalLikelihood,
    Shapes,
    Smoothness,
    WorkingModel,
)
from nlpepi.inference.latent.model import LatentGaussianModel
from nlpepi.inference.latent.variance_components import half_normal
from nlpepi.inference.posterior.base import DAYS_BETWEEN_CHANGEPOINTS
from nlpepi.solver.program import assign

_COLUMNS_AT_ONCE = 128


def working_model(
    model: LatentGaussianModel, name: str, prior_scale: float | None, present: Shapes | None = None
) -> WorkingModel:
    """For any penalty, with the shape of the changepoints that the program holds, if any."""
    value, differences = model.point.differences[name]
    moves = Shapes(differences @ model.root, model.slopes @ model.root)
    present = present or Shapes(np.zeros((len(value), 1)), np.zeros((len(model.residual), 1)))
    steps = half_normal(model.point.problem.hyperparameters.sds[name], prior_scale)
    at_mode = value + differences @ model.mode
    return WorkingModel(moves, at_mode, model.residual, present, steps)


class CurveModel:
    """A curve that may have changepoints, with those of the other curves held as they are.

    The program holds the sum of a curve's changepoints at the nodes, as Params.

    Attributes:
        prior_scale: that of the walk's sd, or None if the sd is given.
        present: (node, 1), the changepoints that the program holds.
        posterior: that of the curve's hyperparameters.
    """

    def __init__(self, model: LatentGaussianModel, name: str, prior_scale: float | None) -> None:
        self.name, self.prior_scale = name, prior_scale
        self._model, self._point = model, model.point
        discretization, problem = model.point.discretization, model.point.problem
        m, program = problem.pyomo, problem.program
        keys = [(name, t) for t in discretization.mesh.t.tolist()]
        self._params = [m.sudden[key] for key in keys]
        self._penalty = problem.priors.penalties[name]
        self._rows = program.rows(m.curve_definition[key] for key in keys)
        self.places = program.places(self._params)
        self.present = model.point.solution.p[self.places, None]
        self._size, self._day = PRIOR.size * discretization.sizes[name], day_of(discretization)

        working = working_model(model, name, prior_scale, self._shapes(self.present))
        self._sd, self._walk, smooth = working.steps.sd, Smoothness(working), None
        if prior_scale:
            between_knots = discretization.mesh.end / len(working.value)
            smooth = Smoothness(working, np.exp(-between_knots / (PRIOR.memory * self._day)))
        self._search = self._near(self._screened())
        self.posterior = Hyperposterior(self._walk, smooth, self._search)

    @property
    def has_changepoints(self) -> bool:
        return bool(self.present.any())

    @cached_property
    def odds(self) -> float:
        """The log odds of the likely changepoints that can be dated, against none."""
        if not (self._search and self._likely):
            return -np.inf
        return self._search.joint_odds(self._likely) - np.logaddexp(0, self.posterior.smooth_odds)

    @property
    def found(self) -> list[int]:
        """The changepoints that belong in the program."""
        return self._likely if self.odds > OPTIONS.found else []

    @cached_property
    def settled(self) -> bool:
        """Whether the program holds these changepoints already."""
        if not (self.found and self.has_changepoints):
            return not (self.found or self.has_changepoints)
        _, curve, sd = self._mean
        close = np.abs(curve - self.present).max() < 0.15 * np.ptp(self.present)
        return bool(close and 0.75 < sd / self._sd < 1.33)

    def place(self) -> Floats:
        """Put the changepoints in the program. Gives the change in its variables to first order."""
        problem, (move, curve, sd) = self._point.problem, self._mean
        assign(self._params, curve[:, 0])
        sds = {**problem.hyperparameters.sds, self.name: sd}
        problem.weigh(replace(problem.hyperparameters, sds=sds))
        followed, sharp = self.split(curve - self.present)
        changes = self._point.tangent @ (self._model.root @ move) + self.response(sharp)
        # What the basis can follow of a changepoint now belongs to the Params.
        changes[problem.program.columns(self._penalty.variables)] -= followed
        return changes[:, 0]

    def named(self) -> list[Changepoint]:
        if not self._search:
            return []
        summaries = (self._search.summary(self.found, place) for place in range(len(self.found)))
        return [Changepoint(self.name, *summary) for summary in sorted(summaries)]

    def curves(self, sizes: Any) -> Floats:
        """(node, column): sums of ramps, less their averages, which belong to the curve's level."""
        t, sizes = self._point.discretization.mesh.t, sparse.csr_array(sizes)
        used = np.flatnonzero(np.diff(sizes.indptr))
        if not (self._search and len(used)):
            return np.zeros((len(t), sizes.shape[1]))
        each = ramps(t, self._search.starts[used], self._search.ends[used])
        return (each - each.mean(axis=0)) @ sizes[used]

    def split(self, curves: Floats) -> tuple[Floats, Floats]:
        """The coefficients that follow these curves, and the sharp remainder."""
        basis = self._point.discretization.node_bases[self.name]
        coefficients = self._normal_equations.solve(basis.T @ curves)
        return coefficients, curves - basis @ coefficients

    def response(self, sharp: Floats) -> Floats:
        """The change in every variable when these are added to the curve."""
        units = sparse.eye_array(len(self._point.solution.multipliers), format="csc")
        return self._point.definitions.response(units[:, self._rows], sharp)

    @cached_property
    def _likely(self) -> list[int]:
        if not self._search:
            return []
        first, last = datable(self._point.discretization)
        middles = self._search.middles
        return [i for i in self._search.best(OPTIONS.found) if first <= middles[i] <= last]

    @cached_property
    def _mean(self) -> tuple[Floats, Floats, float]:
        """The move, the sum of the changepoints at the nodes, and the sd of the walk."""
        walk = self._walk
        if not (self._search and self.found):
            at = walk.typical()
            return walk.turn @ walk.means[at, :, None], 0 * self.present, float(walk.sds[at])
        averaged = self._search.averaged(self.found)
        move = averaged.moves.mean(axis=1, keepdims=True)
        curve = self.curves(averaged.sizes.mean(axis=1, keepdims=True))
        return move, curve, float(np.sqrt(averaged.shares @ walk.sds**2))

    @cached_property
    def _normal_equations(self) -> Any:
        basis = self._point.discretization.node_bases[self.name]
        return splu((basis.T @ basis + 1e-10 * sparse.eye_array(basis.shape[1])).tocsc())

    def _screened(self) -> Floats:
        """The times at which one step of the walk may be a changepoint, by a cheap search."""
        mesh = self._point.discretization.mesh
        basis = self._point.discretization.node_bases[self.name]
        centres = (mesh.t @ basis) / basis.sum(axis=0)
        times = (centres[1:] + centres[:-1]) / 2
        steps = np.diag(self._penalty.matrix.diagonal(1))
        shapes = Shapes(steps, np.zeros((len(self._walk.residual), len(times))))
        prior = mesh.end / len(times) / (DAYS_BETWEEN_CHANGEPOINTS * self._day)
        likelihood = MarginalLikelihood(self._walk, shapes, self._size)
        log_prior = np.full(len(times), np.log(prior))
        search = ChangepointSearch(likelihood, times, times, log_prior, self._day)
        return times[search.best(OPTIONS.suspected)]

    def _near(self, times: Floats) -> ChangepointSearch | None:
        """A search among the ramps between edges of the mesh that are near these times."""
        mesh = self._point.discretization.mesh
        every = candidates(mesh.edges, self._day)
        middles = every[:2].mean(axis=0)
        distances = np.abs(middles[:, None] - times)
        near = np.flatnonzero((distances <= OPTIONS.near * self._day).any(axis=1))
        if not len(near):
            return None
        starts, ends, prior = every[:, near[np.argsort(middles[near], kind="stable")]]
        blocks = np.array_split(np.arange(len(near)), len(near) // _COLUMNS_AT_ONCE + 1)
        parts = [self._shapes(ramps(mesh.t, starts[block], ends[block])) for block in blocks]
        differences = np.hstack([part.differences for part in parts])
        shapes = Shapes(differences, np.hstack([part.slopes for part in parts]))
        likelihood = MarginalLikelihood(self._walk, shapes, self._size)
        return ChangepointSearch(likelihood, starts, ends, np.log(prior), self._day)

    def _shapes(self, curves: Floats) -> Shapes:
        if not curves.any():
            differences = np.zeros((self._penalty.matrix.shape[0], 1))
            return Shapes(differences, np.zeros((len(self._model.residual), 1)))
        coefficients, sharp = self.split(curves)
        return Shapes(self._penalty.matrix @ coefficients, self._model.effect(self.response(sharp)))
