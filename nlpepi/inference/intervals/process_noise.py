"""Whether process noise matters to a fit, and the linearized posterior that has it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from nlpepi.arrays import Floats, Integers
from nlpepi.errors import InputError
from nlpepi.formulation.linearization import Linearization
from nlpepi.inference.estimate import Estimate, ProcessNoise
from nlpepi.inference.intervals.laplace import Laplace
from nlpepi.inference.latent.flow_errors import FlowErrors
from nlpepi.inference.latent.model import LatentGaussianModel
from nlpepi.inference.latent.process_noise import LinearNoiseModel
from nlpepi.inference.optimize.optimum import Optimum
from nlpepi.inference.residuals import misfit
from nlpepi.model.dynamics.process_noise import few_infected, flows_of_people
from nlpepi.model.language.references import reached


@dataclass(frozen=True)
class Materiality:
    """When ``process_noise=auto`` puts it into the intervals.

    Attributes:
        factor, relative_sd: it must raise the standard error of some rate by both of these.
        probes: a curve is judged at about this many of its coefficients.
    """

    factor: float = 1.1
    relative_sd: float = 0.0025
    probes: int = 9


def with_process_noise(
    optimum: Optimum, wanted: bool | Literal["auto"], common: Floats | None = None
) -> Laplace:
    """With process noise if that is wanted, or with ``auto`` if it matters."""
    model, states = optimum.point.discretization.model, optimum.point.trajectory.paths.states[0]
    flows = flows_of_people(model, states) if wanted else ()
    if wanted is True and not flows:
        raise InputError(
            "process_noise needs compartments that count people, and this model has none.",
            "Give the population in people and not as shares, or leave the option out.",
        )
    if not flows:
        return Laplace(optimum, None, common)
    noisy = LinearNoise(optimum, ProcessNoise(flows, in_intervals=True), common)
    if wanted is True or noisy.matters():
        return noisy
    return Laplace(
        optimum, ProcessNoise(flows) if few_infected(model, states[-1]) else None, common
    )


class LinearNoise(Laplace):
    """The linearized posterior of an outbreak whose flows are random."""

    materiality = Materiality()

    def __init__(self, optimum: Optimum, noise: ProcessNoise, common: Floats | None) -> None:
        super().__init__(optimum, noise, common)
        self._errors = FlowErrors(self.point, noise.flows)
        self._independent = LatentGaussianModel(self.point, self.chosen, self.curvature_root)
        self._probes = _probes(self.point, self.materiality.probes)

    @cached_property
    def model(self) -> LinearNoiseModel:
        precision = self.prior_precision + self.point.vague() + self.point.scale_information
        free_scales = self.selection.free.scales
        return LinearNoiseModel(self._independent, self._errors, precision, free_scales)

    def matters(self) -> bool:
        # Between changepoints a curve may stand still, and so be far more certain than its
        # curvature says. The factor cannot be judged for it.
        changing = {each.name for each in self.optimum.changepoints}
        for name, (plain, added) in self._variances.items():
            least = (self.materiality.relative_sd * self.point.discretization.sizes[name]) ** 2
            if name not in changing:
                least = np.maximum((self.materiality.factor**2 - 1) * plain, least)
            if np.mean(added > least) > 0.5:
                return True
        return False

    def estimate(self, *, intervals: bool = True, loose: bool = False) -> Estimate:
        """Streaks that process noise explains are no misfit."""
        found, model = super().estimate(intervals=intervals, loose=loose), self.model
        poor = dict(found.diagnostics.misfit)
        for name, surprises in model.by_series(model.residual).items() if model.is_dense else ():
            term, cells = self.point.terms[name], self.point.discretization.periods[name]
            mean = term.mean[~term.censored]
            if name in poor and not misfit(cells, mean, mean, surprises[~term.censored]):
                del poor[name]
        widening = {}
        for name, columns in self._probes.items():
            variances = ((self.point.tangent[columns] @ model.root) ** 2).sum(axis=1)
            ratios = variances / np.maximum(self._variances[name][0], 1e-300)
            widening[name] = float(np.sqrt(np.median(ratios)))
        noise = self.process_noise
        return replace(
            found,
            diagnostics=replace(found.diagnostics, misfit=poor),
            process_noise=noise and replace(noise, widening=widening),
        )

    @cached_property
    def _variances(self) -> dict[str, tuple[Floats, Floats]]:
        """At each probe: the fit's variance, and what process noise adds to it.

        That takes one adjoint solve for each probe.
        """
        if not self._probes:
            return {}
        point, independent = self.point, self._independent
        spread = point.tangent[np.concatenate(list(self._probes.values()))] @ independent.root
        scores = independent.slopes @ (independent.root @ spread.T)
        gradients = sparse.diags_array(independent.report_precisions) @ point.report_gradients
        whole, direct = self._errors.effects(gradients.T @ scores)
        both = np.array([(spread**2).sum(axis=1), (whole**2).sum(axis=1) - (direct**2).sum(axis=1)])
        ends = np.cumsum([len(columns) for columns in self._probes.values()])
        parts = np.split(both, ends[:-1], axis=1)
        return {name: (part[0], part[1]) for name, part in zip(self._probes, parts, strict=True)}


def _probes(point: Linearization, count: int) -> dict[str, Integers]:
    """The columns of each constant, and of a few coefficients of each curve.

    What sets only the start is left out: it stands for as many first cases as have its effect.
    """
    problem, discretization, found = point.problem, point.discretization, {}
    model = discretization.model
    lasting = reached(model, [*model.processes, *discretization.periods])
    for name in (name for name in discretization.links if name in lasting):
        variables = problem.unknowns.coefficients.get(name) or [problem.pyomo.constant[name]]
        found[name] = problem.program.columns(variables[:: len(variables) // count + 1])
    return found
