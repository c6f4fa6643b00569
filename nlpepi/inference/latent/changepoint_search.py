"""Which of many candidate changepoints a curve has, and the posterior over sets of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import softmax

from nlpepi.arrays import Floats, Integers
from nlpepi.inference.latent.changepoint_prior import PRIOR, ramps
from nlpepi.inference.latent.marginal_likelihood import MarginalLikelihood, SizePosterior, log_sum
from nlpepi.inference.posterior.base import DAYS_BETWEEN_CHANGEPOINTS
from nlpepi.inference.posterior.weights import tempered


@dataclass(frozen=True)
class ChangepointOptions:
    """How changepoints are sought. Times are in days.

    Attributes:
        found, suspected: the log odds at which one enters the estimate, and the posterior's sets.
        apart: the estimate's changepoints keep this distance, or they would chase single reports.
        near: a changepoint's date is averaged over this distance on either side.
        patience: the greedy search goes on for this many changepoints that do not pay.
        strata: the size of the Latin hypercube over which the estimate is averaged.
        proposals, least_effective: the number of sets that are weighed for the posterior, and the
            least that their weights are to be worth.
    """

    found: float = float(np.log(2.0))
    suspected: float = float(np.log(0.25))
    apart: float = 6.0
    near: float = 14.0
    patience: int = 2
    strata: int = 40
    proposals: int = 128
    least_effective: float = 32.0


OPTIONS = ChangepointOptions()


@dataclass(frozen=True, eq=False)
class Averaged:
    """Equally likely curves, one a column: their ``moves``, and the ``sizes`` of their ramps.

    ``shares`` are those of the random walk's sds among them.
    """

    moves: Floats
    sizes: Floats
    shares: Floats


@dataclass(frozen=True, eq=False)
class ChangepointSearch:
    """The candidates are ramps from ``starts`` to ``ends``, and a set is a list of their indices.

    ``day`` is the length that stands for a day here, which is more for sparse data.
    """

    likelihood: MarginalLikelihood
    starts: Floats
    ends: Floats
    log_prior: Floats
    day: float

    @cached_property
    def middles(self) -> Floats:
        return (self.starts + self.ends) / 2

    def odds(self, others: Sequence[int], near: int | None = None, *, apart: bool = True) -> Floats:
        """For each candidate, the log odds that it joins these; only close to ``near`` if given."""
        allowed: Any = np.ones(len(self.starts), dtype=bool)
        allowed[others] = False
        if apart:
            before = self.starts[others] - self.ends[:, None]
            after = self.starts[:, None] - self.ends[others]
            allowed = (np.maximum(before, after) >= OPTIONS.apart * self.day).all(axis=1)
        if near is not None:
            allowed &= np.abs(self.middles - self.middles[near]) <= OPTIONS.near * self.day
            allowed[near] = True
        return np.where(allowed, self.likelihood.with_each(others) + self.log_prior, -np.inf)

    def joint_odds(self, chosen: Sequence[int]) -> float:
        """The log odds of changepoints near these, against none."""
        total = log_sum(self.likelihood.sizes(chosen).log_evidence) - self.likelihood.walk.total
        for place, index in enumerate(chosen):
            odds = self._elsewhere(chosen, place)
            total += log_sum(odds) - odds[index] + self.log_prior[index]
        return float(total)

    def best(self, needed: float) -> list[int]:
        """The set in which each changepoint is worth these log odds.

        It is built greedily, and past a loss: one may pay only once the walk can stand still.
        """
        chosen, best, most = list[int](), list[int](), 0.0
        while len(self.starts) and len(chosen) < len(best) + OPTIONS.patience:
            odds = self.odds(chosen)
            if not np.isfinite(odds).any():
                break
            chosen = [*chosen, int(odds.argmax())]
            for place in range(len(chosen) - 1):
                chosen[place] = int(self._elsewhere(chosen, place).argmax())
            if (total := self.joint_odds(chosen) - needed * len(chosen)) > most:
                best, most = chosen, total
        return best

    def weighted_sets(self, rng: np.random.Generator) -> list[tuple[SizePosterior, float]]:
        """An importance sample of the sets that are not empty, each with its log odds against none.

        A proposal has a slot for each suspected changepoint, and one for any further one. A slot
        is filled from its conditional posterior, given that the others are at their best dates.
        """
        base = self.best(OPTIONS.suspected)
        odds = [self._elsewhere(base, place, apart=False) for place in range(len(base))]
        odds.append(self.odds(base, apart=False))
        # The last column leaves a slot empty. The flatter half keeps the weights from heavy tails.
        table = np.c_[np.array(odds), np.zeros(len(odds))]
        slots = (softmax(table, axis=1) + softmax(table / 2, axis=1)) / 2
        empty, count = len(self.starts), OPTIONS.proposals
        filled = np.transpose(
            [rng.permutation(_evenly(np.log(each + 1e-300), count)) for each in slots]
        )

        found: dict[tuple[int, ...], float] = {}
        for row in filled:
            chosen = tuple(sorted(set(row.tolist()) - {empty}))
            if not chosen:
                continue
            # The same set results if the last slot trades its content with another.
            own = slots[np.arange(len(row)), row]
            swaps = slots[:-1, row[-1]] * slots[-1, row[:-1]] / (own[:-1] * own[-1])
            log_proposal = np.log(own).sum() + np.log1p(swaps[row[:-1] != row[-1]].sum())
            log_weight = self._log_odds(chosen) - log_proposal - np.log(count)
            found[chosen] = float(np.logaddexp(found.get(chosen, -np.inf), log_weight))
        straight = list(zip(map(self.likelihood.sizes, found), _spread(found), strict=True))
        if not base:
            return straight
        return [(each, odds - np.log(2)) for each, odds in [*straight, self._uneven(base)]]

    def averaged(self, chosen: Sequence[int]) -> Averaged:
        """A Latin hypercube of these changepoints' dates and the sd, with the rest at its mean."""
        walk, rng, count = self.likelihood.walk, np.random.default_rng(0), OPTIONS.strata
        dates = [rng.permutation(_evenly(self._elsewhere(chosen, i))) for i in range(len(chosen))]
        sizes, levels = np.zeros((len(self.starts), count)), np.zeros(count, dtype=int)
        for column, rank in enumerate(rng.permutation(count)):
            members = list(dict.fromkeys(int(each[column]) for each in dates))
            posterior = self.likelihood.sizes(members)
            levels[column] = _evenly(posterior.log_evidence)[rank]
            sizes[members, column] = posterior.mean[levels[column]]
        shares = np.bincount(levels, minlength=len(walk.sds)) / count
        return Averaged(self.likelihood.mean_moves(sizes, levels), sizes, shares)

    def summary(self, chosen: Sequence[int], place: int) -> tuple[float, ...]:
        """One changepoint's time, first, last, size and error, as ``Changepoint`` has them."""
        odds, edges = self._elsewhere(chosen, place), np.union1d(self.starts, self.ends)
        share_done = ramps(edges, self.starts, self.ends) @ softmax(odds)
        moments = []
        for index in _evenly(odds).tolist():
            posterior = self.likelihood.sizes([index, *chosen[:place], *chosen[place + 1 :]])
            mean = posterior.mean[:, 0]
            squares = mean**2 + posterior.covariance[:, 0, 0]
            moments.append(softmax(posterior.log_evidence) @ np.c_[mean, squares])
        size, square = np.mean(moments, axis=0)
        times = np.interp([0.5, 0.025, 0.975], share_done, edges)
        return tuple(map(float, (*times, size, np.sqrt(square - size**2))))

    def _uneven(self, chosen: Sequence[int]) -> tuple[SizePosterior, float]:
        """These changepoints with daily steps around them, and the log odds of that against none.

        The steps make up for another date within the margin, so each has the prior of all those.
        """
        margin, lengths = PRIOR.margin * self.day, self.ends - self.starts
        middles = self.middles[:, None]
        around = (self.starts[chosen] - margin < middles) & (middles < self.ends[chosen] + margin)
        by_length = np.argsort(lengths, kind="stable")
        shortest = by_length[np.unique(self.starts[by_length], return_index=True)[1]]
        steps = np.setdiff1d(shortest[around[shortest].any(axis=1)], chosen)
        shares = np.r_[np.ones(len(chosen)), np.full(len(steps), PRIOR.uneven)]
        posterior = self.likelihood.sizes([*chosen, *steps.tolist()], shares)
        log_prior = len(chosen) * np.log(2 * PRIOR.margin / DAYS_BETWEEN_CHANGEPOINTS)
        evidence = log_sum(posterior.log_evidence) - self.likelihood.walk.total
        return posterior, float(evidence + log_prior)

    def _log_odds(self, chosen: Sequence[int]) -> float:
        evidence = log_sum(self.likelihood.sizes(chosen).log_evidence)
        return float(evidence - self.likelihood.walk.total + self.log_prior[list(chosen)].sum())

    def _elsewhere(self, chosen: Sequence[int], place: int, *, apart: bool = True) -> Floats:
        """The log odds of one changepoint's other dates and lengths."""
        return self.odds([*chosen[:place], *chosen[place + 1 :]], chosen[place], apart=apart)


def _spread(log_odds: Mapping[Any, float]) -> list[float]:
    """With the same sum, and tempered: among many changepoints, one set would take all weight."""
    if not log_odds:
        return []
    logs = np.array(list(log_odds.values()))
    shares = tempered(softmax(logs), min(OPTIONS.least_effective, len(logs) / 4))
    return (np.log(shares + 1e-300) + log_sum(logs)).tolist()


def _evenly(log_weights: Floats, count: int = OPTIONS.strata) -> Integers:
    """The indices at evenly spaced levels of the distribution that has these log weights."""
    sums = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.searchsorted(sums, (np.arange(count) + 0.5) / count * sums[-1])
