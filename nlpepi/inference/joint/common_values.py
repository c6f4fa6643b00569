"""What regions have in common, and the variance components that concern them all.

Both are estimated on the regions' quadratics: the values by Newton's method within their bounds,
and the components by marginal likelihood.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.formulation.blocks.pooling import Span
from nlpepi.formulation.linearization import symmetric_inverse
from nlpepi.inference.diagnostics.identifiability import FREE_SD, LOOSE_SD
from nlpepi.inference.joint.common_walk import CommonWalk
from nlpepi.inference.joint.disagreement import deviation_covariance
from nlpepi.inference.joint.messages import Cavity, ComponentName, RegionQuadratic
from nlpepi.inference.joint.schur_complement import SchurComplement
from nlpepi.inference.latent.variance_components import (
    Effects,
    InverseChiSquared,
    UpdateOptions,
    VarianceComponent,
    half_normal,
    maximize_marginal_likelihood,
)


@dataclass(frozen=True)
class PoolingOptions:
    """The priors of the departures, and the limits of a step. Lengths are in a parameter's sizes.

    Attributes:
        freedom: departures follow Student's t, so that a region unlike the rest is held loosely.
        sd_scale, walk_scale: the scale of the half-normal prior on the sd of a departure, and of
            one that is a random walk's step. Each estimate starts from half of it.
        longest_step: how far the quadratics are trusted.
    """

    freedom: float = 4.0
    sd_scale: float = 1.0
    walk_scale: float = 0.07
    longest_step: float = 1.5
    updates: UpdateOptions = UpdateOptions(most=40, tolerance=0.01)  # noqa: RUF009


class CommonValues:
    """The ``values`` of all tied parameters in one vector, in which each has its ``places``.

    Attributes:
        walks: the common curves that have a roughness penalty.
        components, effects: the variance components and their posterior sums. The sd of a region's
            departures is the component's times the region's own multiple.
        complement, mode: the Gaussian at those sds. The values stop short of a distant mode.
        covariance, from_deviations: of the values, and what disagreeing regions add to that.
    """

    options = PoolingOptions()
    complement: SchurComplement
    mode: Floats
    covariance: Floats

    def __init__(
        self, spans: Mapping[str, Span], quadratics: Mapping[str, RegionQuadratic]
    ) -> None:
        self.priors = {n: p for q in reversed([*quadratics.values()]) for n, p in q.priors.items()}
        self.spans = {name: span for name, span in spans.items() if name in self.priors}
        ends = np.cumsum([0, *(len(span.average) for span in self.spans.values())]).tolist()
        self.places = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.spans)}
        self.columns = {
            region: np.array(
                [
                    self.places[name].start + spans[name].first[region] + j
                    for name, at in quadratic.places.items()
                    for j in range(at.stop - at.start)
                ],
                dtype=int,
            )
            for region, quadratic in quadratics.items()
        }
        self.walks = {
            name: CommonWalk(name, span, self.priors[name])
            for name, span in self.spans.items()
            if self.priors[name].walk
        }
        self.components: dict[ComponentName, VarianceComponent] = {}
        for region, quadratic in quadratics.items():
            for name in quadratic.departures.components:
                scale = self.options.walk_scale if self._is_walk(name) else self.options.sd_scale
                scale *= self.priors[name.parameter].size
                self.components[name] = half_normal(scale / 2, scale)
                multiple = VarianceComponent(1.0, InverseChiSquared(self.options.freedom))
                self.components[name.within(region)] = multiple
        self._sizes, self._lower, self._upper = self._limits(ends[-1])
        self.values = self.before = self._medians(quadratics)
        self.from_deviations = np.zeros((ends[-1], ends[-1]))

    def step(
        self, quadratics: Mapping[str, RegionQuadratic], *, changepoints: bool
    ) -> tuple[float, float]:
        """Move to the optimum of the quadratics, under the components that they favour.

        Gives how far that is in squared standard errors: for each common value, and for a region.
        With ``changepoints``, those of the common curves are sought afresh.
        """
        self._quadratics, self.before = quadratics, self.values
        searched = self.walks if changepoints else {}
        for walk in searched.values():
            walk.reset()
        self._estimate()
        for name, walk in searched.items():
            at = self.places[name]
            if walk.search(self.mode[at], self.covariance[at, at], quadratics):
                self._estimate()
        change, moves = self.values - self.before, []
        for block in self.complement.blocks.values():
            quadratic, departures = block.quadratic, block.departures(self.values)
            old = quadratic.departures.rows @ (quadratic.values - self.before[block.at])
            new = self.values[block.at] + quadratic.departures.moves @ departures
            move, shift = new - quadratic.values, (departures - old) / block.sds
            moves.append(move @ quadratic.curvature @ move + shift @ shift)
        distance = change @ self.complement.curvature @ change
        return float(distance) / len(change), float(np.mean(moves))

    def integrate(self) -> None:
        """After the last step: take in the uncertainty of all that the steps hold fixed."""
        for name, walk in self.walks.items():
            if walk.posterior:
                at, covariance = self.places[name], self.covariance
                regression = covariance[:, at] @ symmetric_inverse(covariance[at, at])
                change = walk.moments_about(self.values[at]) - covariance[at, at]
                self.covariance = covariance + regression @ change @ regression.T
        self.from_deviations = deviation_covariance(self.complement, self.mode)

    def retreat(self) -> None:
        """Halve the last step."""
        self.values = (self.values + self.before) / 2

    def rise(self) -> float:
        """The change, over the last step, of what the joint objective has besides the regions."""
        return self._loss(self.values) - self._loss(self.before)

    def cavities(self) -> dict[str, Cavity]:
        loose = {least: self._loosened(least) for least in (LOOSE_SD, FREE_SD)}
        return {
            region: Cavity(
                centre=self.values[block.at],
                before=self.before[block.at],
                sds=block.sds,
                slope=block.gradient(self.values),
                precision=self.complement.without(region, self.covariance),
                loose={sd: each.without(region, each.covariance) for sd, each in loose.items()},
                from_deviations=self.from_deviations[block.square],
                sharp={
                    name: walk.sharp.since(self.spans[name].origins[region])
                    for name, walk in self.walks.items()
                    if walk.sharp and name in block.quadratic.places
                },
            )
            for region, block in self.complement.blocks.items()
        }

    def smoothed(self) -> list[str]:
        """The common values about which most of the information is from smoothness."""
        ratios = np.diag(self._loosened(FREE_SD).covariance) / np.diag(self.complement.covariance)
        return [name for name, at in self.places.items() if ratios[at].min() > 2]

    def conflict(self, name: str) -> float:
        """How far the regions take a common value from its prior, in sds of that distance."""
        at, prior, average = self.places[name], self.priors[name], self.spans[name].average
        slope, bend = prior.derivatives(float(average @ self.values[at]))
        # Of the prior's variance, the share that the regions have removed.
        share = 1 - bend * float(average @ self.covariance[at, at] @ average)
        return float(abs(slope) / np.sqrt(bend * max(share, 0.1))) if prior.prior else 0.0

    def sd(self, name: ComponentName) -> float:
        """Of one region's departures."""
        return self.components[name.within(None)].sd * self.components[name].sd

    def _estimate(self) -> None:
        steps = {ComponentName(name, "walk"): walk.steps for name, walk in self.walks.items()}
        found, self.effects = maximize_marginal_likelihood(
            self.components | steps, self._posterior, self.options.updates
        )
        self._posterior({name: component.sd for name, component in found.items()})

    def _posterior(
        self, sds: Mapping[ComponentName, float]
    ) -> tuple[dict[ComponentName, Effects], float]:
        """Take these sds, and move to the optimum under them."""
        self.components = {n: replace(each, sd=sds[n]) for n, each in self.components.items()}
        for name, walk in self.walks.items():
            walk.steps = replace(walk.steps, sd=sds[ComponentName(name, "walk")])
        gradient, curvature = self._prior()
        self.complement = SchurComplement(self._quadratics, self.columns, curvature, self.sd)
        self.covariance = self.complement.covariance
        self._newton(gradient + self.complement.gradient(self.values))
        # A region that has failed since the first round has no effects.
        effects = dict.fromkeys(sds, Effects(0.0, 0.0)) | self.complement.effects(self.mode)
        for name, walk in self.walks.items():
            steps, at = ComponentName(name, "walk"), self.places[name]
            effects[steps] = walk.effects(self.mode[at], self.covariance[at, at])
        return effects, 0.0

    def _newton(self, gradient: Floats) -> None:
        """Find the mode within the bounds, and move towards it as far as is trusted."""
        curvature, step = self.complement.curvature, -self.covariance @ gradient
        held = np.zeros(len(gradient), dtype=bool)
        room = self._lower - self.values, self._upper - self.values
        while (beyond := ~held & (step != np.clip(step, *room)) & np.isfinite(step)).any():
            step[beyond], held = np.clip(step, *room)[beyond], held | beyond
            pushed = gradient[~held] + curvature[np.ix_(~held, held)] @ step[held]
            step[~held] = -symmetric_inverse(curvature[np.ix_(~held, ~held)]) @ pushed
        self.mode = self.values + step
        change = self.mode - self.before
        change /= max(np.abs(change / self._sizes).max() / self.options.longest_step, 1.0)
        while not np.isfinite(self._loss(self.before + change)) and np.abs(change).max() > 1e-12:
            change /= 2
        self.values = self.before + change

    def _is_walk(self, name: ComponentName) -> bool:
        return name.of == "shape" and name.parameter in self.walks

    def _loosened(self, least: float) -> SchurComplement:
        """As in ``Linearization.loosened``."""

        def sd(name: ComponentName) -> float:
            size = self.priors[name.parameter].size
            return max(self.sd(name), least * size) if self._is_walk(name) else self.sd(name)

        quadratics = {r: replace(q, curvature=q.loose[least]) for r, q in self._quadratics.items()}
        return SchurComplement(quadratics, self.columns, self._prior(least)[1], sd)

    def _loss(self, values: Floats) -> float:
        total = 0.0
        for name, at in self.places.items():
            total += self.priors[name].loss(float(self.spans[name].average @ values[at]))
            if name in self.walks:
                total += float(values[at] @ self.walks[name].penalty() @ values[at]) / 2
        return total

    def _prior(self, least: float = 0.0) -> tuple[Floats, Floats]:
        """The gradient and the curvature of ``_loss``; or with ``least``, as in ``loosened``."""
        # The ridge holds a step that lies between the data of all regions.
        gradient, curvature = 0 * self.values, np.diag(1e-8 / self._sizes**2)
        for name, at in self.places.items():
            average, prior = self.spans[name].average, self.priors[name]
            slope, bend = prior.derivatives(float(average @ self.values[at]))
            bend -= max(prior.vague - 1e-4, 0) if least else 0
            gradient[at] += slope * average
            curvature[at, at] += bend * np.outer(average, average)
            if name in self.walks:
                curvature[at, at] += (penalty := self.walks[name].penalty(least))
                gradient[at] += penalty @ self.values[at]
        return gradient, curvature

    def _limits(self, count: int) -> tuple[Floats, Floats, Floats]:
        """The size and the bounds of each common value."""
        sizes, lower, upper = np.empty(count), np.full(count, -np.inf), np.full(count, np.inf)
        for name, at in self.places.items():
            sizes[at] = self.priors[name].size
            # Only where a curve lies between its coefficients do their bounds keep it in its own.
            if self.spans[name].basis is None or name in self.walks:
                least, most = self.priors[name].link.bounds
                lower[at] = -np.inf if least is None else least
                upper[at] = np.inf if most is None else most
        return sizes, lower, upper

    def _medians(self, quadratics: Mapping[str, RegionQuadratic]) -> Floats:
        table = np.full((len(quadratics), len(self._sizes)), np.nan)
        for row, (region, quadratic) in zip(table, quadratics.items(), strict=True):
            row[self.columns[region]] = quadratic.values
        values = np.empty(len(self._sizes))
        for at in self.places.values():
            seen = np.flatnonzero(np.isfinite(table[:, at]).any(axis=0))
            medians = np.nanmedian(table[:, at][:, seen], axis=0)
            values[at] = np.interp(np.arange(at.stop - at.start), seen, medians)
        return np.clip(values, self._lower, self._upper)
