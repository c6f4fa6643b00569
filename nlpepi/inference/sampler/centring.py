"""The central point of the sampler's proposal: the posterior's mode in the sampler's coordinates.

Unlike the estimate, that point is never on a bound.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.inference.intervals.laplace import Laplace
from nlpepi.inference.latent.flow_errors import FlowErrors
from nlpepi.inference.latent.process_noise import PathNoise
from nlpepi.inference.sampler.conditions import Conditions
from nlpepi.inference.sampler.coordinates import Coordinates
from nlpepi.inference.sampler.forcing import ForcedLinearization
from nlpepi.inference.sampler.proposal import Proposal


@dataclass(frozen=True)
class CentringOptions:
    """Lengths are in posterior standard deviations.

    Attributes:
        solves: the most that are spent on it.
        longest, shortest: the first trust radius, and the step that is no longer worth taking.
        uncertain_start: a compartment whose initial value has a larger relative sd may start
            nearly empty in some draws.
    """

    solves: int = 20
    longest: float = 1.0
    shortest: float = 0.15
    uncertain_start: float = 0.5


OPTIONS = CentringOptions()


def first_proposal(laplace: Laplace, coordinates: Coordinates, noise: PathNoise | None) -> Proposal:
    """At the estimate, moved off its bounds, and with scales of the states that suit every draw.

    The components that are known to the process ``noise`` become further coordinates.
    """
    point, solution = laplace.point, laplace.point.solution
    program, transcription = point.problem.program, point.problem.transcription
    spread = point.tangent[transcription.columns(program)[:, 0]] @ laplace.model.root
    states = point.trajectory.paths.states[0].copy()
    states[0, np.linalg.norm(spread, axis=1) > OPTIONS.uncertain_start] = 0
    p = transcription.rescaled(program, states, solution.p)
    x, z = transcription.same_path(program, solution.x, solution.p, p), coordinates.at(solution.x)
    x[coordinates.free] = coordinates.variables(z[:, None])[:, 0]
    moved = point.problem.linearize(replace(solution, x=x, p=p))
    forces: Floats = np.empty((len(solution.multipliers), 0))
    decorrelation = None
    if noise:
        forces = FlowErrors(moved, noise.errors.flows).forces(noise.known)
        direct = noise.smoother.whitened(noise.smoother.direct @ noise.known)
        decorrelation = np.hstack([noise.decorrelation, direct])
    components = np.arange(forces.shape[1])
    return Proposal(
        ForcedLinearization.of(moved, forces),
        coordinates.with_standard_normals(len(x) + components),
        np.r_[z, np.zeros(len(components))],
        decorrelation,
    )


def centred(proposal: Proposal, fitted: Conditions) -> Proposal:
    """By Gauss-Newton steps within a trust radius. ``fitted`` holds one set of hyperparameters."""
    radius, best = OPTIONS.longest, -np.inf
    for _ in range(OPTIONS.solves):
        systems = proposal.systems(fitted, 0 * proposal.centre.z.T)
        # At the mode, Qᵀr is zero. Its length is the distance from there.
        here = -systems.gap(proposal.residuals.values(*proposal.centre, fitted))
        distance = float(np.linalg.norm(here))
        if min(distance, radius) < OPTIONS.shortest and np.isfinite(best):
            break
        target = here * max(1 - radius / max(distance, 1e-9), 0)
        points, solved, _ = proposal.solve(replace(systems, standard=target))
        density = proposal.residuals.log_posterior(*points, fitted)[0]
        if solved[0] and density > best:
            # Under process noise the residuals are linearized anew, which changes the density.
            proposal = proposal.moved_to(points.x[:, 0], points.z[:, 0])
            best = proposal.residuals.log_posterior(*proposal.centre, fitted)[0]
            radius *= 1.5
        else:
            radius = min(radius, distance) / 3
    return proposal
