"""Process noise in the latent model, by the linear noise approximation around the fitted path.

The fit takes the reports as independent, and stays as it is. With the errors of the flows
integrated out, the reports have a full covariance. Under that covariance there is a posterior of
the unknowns, and of the path that the outbreak took.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nlpepi.arrays import Floats
from nlpepi.formulation.linearization import Hyperparameters, symmetric_root
from nlpepi.inference.latent.flow_errors import FlowErrors
from nlpepi.inference.latent.model import LatentGaussianModel
from nlpepi.inference.latent.smoother import ErrorEffects, Smoother
from nlpepi.model.dynamics.process_noise import lognormal_factor


@dataclass(frozen=True)
class LinearNoiseOptions:
    """Limits on the work.

    Attributes:
        directions: the number of random directions that stand for the unexplained noise.
        scale_rounds: how often the observation noise is estimated again.
        most_entries: a larger matrix of the reports against the errors is not formed. The reports
            are then reduced to the weighted sums that the fit uses.
        components, least_effect: the leading components are at most this many, and each moves
            the reports by at least this many sds of their own noise.
    """

    directions: int = 64
    scale_rounds: int = 3
    most_entries: float = 1e7
    components: int = 8
    least_effect: float = 1.0


OPTIONS = LinearNoiseOptions()


@dataclass(frozen=True, eq=False)
class PathNoise:
    """What the flows' ``errors`` do to the path, given the reports.

    The ``smoother`` sees the ``sums`` (report, sum). It leaves out the ``known`` combinations of
    the errors, which are orthonormal columns.
    """

    errors: FlowErrors
    smoother: Smoother
    sums: Floats | sparse.csc_array
    known: Floats

    @cached_property
    def decorrelation(self) -> Floats:
        """The matrix that whitens residuals which are in sds of the fit's independent noise."""
        sums: Any = self.sums
        return self.smoother.whitened(sums.T.toarray() if sparse.issparse(sums) else sums.T)

    def explaining(self, residuals: Floats) -> Floats:
        """The mean change in the variables, given whitened residuals (report, column)."""
        changes = self.errors.response(self.smoother.gain(residuals))
        changes *= self._taming
        return changes

    @cached_property
    def unexplained(self) -> Floats:
        """As in ``LatentGaussianModel``."""
        return self._taming * self._unexplained_to_first_order

    def leading(self) -> Floats:
        """(error, component): the combinations that move the reports most, through the states."""
        smoother = self.smoother
        effects = (smoother.effects.whole - smoother.direct) / np.sqrt(smoother.variances)[:, None]
        squares, patterns = np.linalg.eigh(effects @ effects.T)
        kept = np.flatnonzero(squares > OPTIONS.least_effect**2)[-OPTIONS.components :]
        return effects.T @ patterns[:, kept] / np.sqrt(squares[kept])

    def given(self, known: Floats) -> PathNoise:
        """The noise that remains where these combinations of the errors are known."""
        whole = self.smoother.effects.whole
        effects = ErrorEffects(whole - whole @ known @ known.T, self.smoother.direct)
        return replace(self, smoother=replace(self.smoother, effects=effects), known=known)

    @cached_property
    def _unexplained_to_first_order(self) -> Floats:
        """A draw from the prior, less what the smoother makes of it, is one from the posterior."""
        smoother, rng, count = self.smoother, np.random.default_rng(0), OPTIONS.directions
        errors = rng.standard_normal((self.errors.count, count))
        errors -= self.known @ (self.known.T @ errors)
        noise = rng.standard_normal((len(smoother.residual), count))
        errors -= smoother.errors(smoother.effects.whole @ errors + smoother.noise_root @ noise)
        return self.errors.response(errors / np.sqrt(count))

    @cached_property
    def _taming(self) -> Floats:
        """(variable, 1): factors that give a state's lognormal the variance of its normal."""
        changes, rows = self._unexplained_to_first_order, self.errors.log_states
        factors = np.ones((len(changes), 1))
        factors[rows] = lognormal_factor((changes[rows] ** 2).sum(axis=1, keepdims=True))
        return factors


class LinearNoiseModel(LatentGaussianModel):
    """The ``independent`` model with the flows' ``errors`` added.

    ``precision`` is that of the priors. The noise of the series in ``free_scales`` is estimated
    again, because the fit took process noise for observation noise.
    """

    def __init__(
        self,
        independent: LatentGaussianModel,
        errors: FlowErrors,
        precision: Floats,
        free_scales: Sequence[str],
    ) -> None:
        point = independent.point
        super().__init__(point, Hyperparameters(independent.scales, {}), independent.root)
        gradients = sparse.diags_array(self.report_precisions) @ point.report_gradients
        reports, variables = gradients.shape
        self.is_dense = reports * max(variables, errors.count) < OPTIONS.most_entries
        sums: Any = sparse.eye_array(reports, format="csc")
        if not self.is_dense:
            sums = np.linalg.qr(independent.slopes)[0]
        means = np.concatenate([term.mean for term in point.terms.values()])
        self._smoother = Smoother(
            independent.residual @ sums,
            sums.T @ independent.slopes,
            ErrorEffects(*errors.effects(gradients.T @ sums)),
            np.ones(sums.shape[1]),
            self.report_precisions**2 / np.abs(means) @ sums**2,
            precision,
            point.prior_pull,
        )
        for _ in range(OPTIONS.scale_rounds if self.is_dense and free_scales else 0):
            self._estimate_scales(free_scales)
        # Of all square roots, this one leaves a move as it is where process noise changes nothing.
        relative = np.linalg.solve(independent.root, self._smoother.root)
        self.root = independent.root @ symmetric_root(relative @ relative.T)
        self.mode = self._smoother.move
        self.noise = PathNoise(errors, self._smoother, sums, np.empty((errors.count, 0)))

    def whitened(self, changes: Floats) -> Floats:
        return self.noise.decorrelation @ super().whitened(changes)

    def by_series(self, values: Floats) -> dict[str, Floats]:
        ends = np.cumsum([len(term.y) for term in self.point.terms.values()])
        return dict(zip(self.point.terms, np.split(values, ends[:-1]), strict=True))

    def mean_change(self, change: Floats) -> Floats:
        at_point = self.residual + self.slopes @ self.mode
        residuals = at_point[:, None] - self.effect(change[:, None])
        return change + self.noise.explaining(residuals)[:, 0]

    def random_changes(self, changes: Floats) -> Floats:
        return changes - self.noise.explaining(self.effect(changes))

    @cached_property
    def unexplained(self) -> Floats:
        return self.noise.unexplained

    def _estimate_scales(self, names: Sequence[str]) -> None:
        terms, scales = self.point.terms, dict(self.scales)
        change, leverage = self._smoother.fitted()
        changes = self.by_series(change / self.report_precisions)
        leverages = self.by_series(leverage)
        for name in names:
            # A relative change to first order may fall below -1.
            factor = np.where(changes[name] > 0, 1 + changes[name], np.exp(-np.abs(changes[name])))
            mean = terms[name].mean * factor
            for _ in range(OPTIONS.scale_rounds):
                scales[name] = terms[name].better_scale(mean, scales[name], leverages[name])
        weights = np.concatenate([term.weight(scales[name]) for name, term in terms.items()])
        self.scales = scales
        self._smoother = replace(self._smoother, variances=self.report_precisions**2 / weights)
