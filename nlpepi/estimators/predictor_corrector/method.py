"""The predictor-corrector algorithm of Luo et al., and the joint solve of its program."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from nlpepi.data.series import Data
from nlpepi.errors import InputError, SolveError, suggest
from nlpepi.estimators.collocated import Collocated, Problem
from nlpepi.estimators.least_squares import LeastSquares
from nlpepi.estimators.method import Context
from nlpepi.estimators.optimum import Optimum
from nlpepi.estimators.predictor_corrector.account import with_history, with_remarks
from nlpepi.estimators.predictor_corrector.driver import Driver, Plan
from nlpepi.estimators.predictor_corrector.sweeps import Sweeps
from nlpepi.estimators.replicates import (
    Draws,
    Refittable,
    Replicates,
    drawn_parameters,
    follow,
    replicates_at,
)
from nlpepi.estimators.summary import Inference, summarize
from nlpepi.estimators.tuning import Freedom
from nlpepi.formulation.expanded_states import Form
from nlpepi.formulation.layout import Layout
from nlpepi.model.dynamics import dynamics_of
from nlpepi.model.spec import Model
from nlpepi.results.region import RegionFit

# Against residuals in units of their noise, this holds θ within about 0.1 of its start at first.
_FIRST_TAU = 100.0
_ITERATIONS = {"both": 2, "alternating": 30, "joint": 10}
_FINER = "Try more terms or pieces, or a shorter mesh_step."
_TIGHTER = "It comes closer with a lower model_error or a higher ode_weight, and more terms."


class PredictorCorrector(Collocated):
    """Expand the compartments in Legendre polynomials, and make the ODE's residual a penalty.

    Attributes:
        updates: move the parameters and the states by turns, solve for them jointly, or do a few
            turns and then the joint solve.
        step: ``ipopt`` solves for each move, and ``gauss-newton`` takes the paper's single step.
            A number is taken as ``mesh_step``, as the other methods take it.
        mesh_step: the longest element, in days.
        iterations, tau, decay: how many turns, and their regularization τ = tau / (k + 1)^decay.
        damping: the share that the states take of their step.
        line_search: halve a step until the objective falls.
        start: from a path through the data, or as in the paper from a simulation of the guesses.
        terms, pieces: the state basis. By default it grows until the curves settle.
        states: expand the compartments' logarithms, or as in the paper the compartments.
        nonnegative: keep the compartments at or above zero.
        initial: impose the model file's initial values: all, none, or the ones named.
        remainder: a compartment that is not expanded, but is the population less the others.
        weights: by series, on the squares. By default each series counts by its own size.
        model_error: how far each ODE may be out, as a share of its compartment's flows.
        ode_weight: the paper's objective instead: this weight on the squared residual of the
            ODE, with everything in fractions of the population.
    """

    name = "predictor-corrector"

    updates: Literal["both", "alternating", "joint"] = "both"
    step: Literal["ipopt", "gauss-newton"] = "ipopt"  # type: ignore[assignment]
    mesh_step: PositiveFloat | None = None
    iterations: Annotated[int, Field(ge=1, le=100_000)] | None = None
    tau: NonNegativeFloat | None = None
    decay: Annotated[float, Field(ge=0, le=50)] = 2.0
    damping: Annotated[float, Field(gt=0, le=1)] = 1.0
    line_search: bool = True
    start: Literal["data", "guess"] = "data"

    terms: Annotated[int, Field(ge=2, le=200)] | None = None
    pieces: PositiveInt | None = None
    states: Literal["log", "linear"] = "log"
    nonnegative: bool = True
    initial: bool | tuple[str, ...] = True
    remainder: str | None = None

    weights: Mapping[str, PositiveFloat] | None = None
    model_error: PositiveFloat | None = None
    ode_weight: PositiveFloat | None = None

    def __init__(self, **options: Any) -> None:
        if isinstance(options.get("step"), int | float) and options.get("mesh_step") is None:
            options["mesh_step"] = options.pop("step")
        super().__init__(**options)

    @field_validator("initial", mode="before")
    @classmethod
    def _flag_or_names(cls, given: Any) -> Any:
        if not isinstance(given, bool | str | list | tuple):
            raise ValueError("Give true, false, or the names of compartments")
        return (given,) if isinstance(given, str) else given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.ode_weight and self.model_error:
            raise ValueError("Give ode_weight or model_error: both set the weight of the ODE")
        if self.states == "log" and (self.ode_weight or self.remainder or not self.nonnegative):
            raise ValueError("ode_weight, remainder and nonnegative=false need states=linear")
        return self

    def estimate(self, model: Model, data: Data, context: Context) -> RegionFit:
        return self._fit(model, data, intervals=True)[0]

    def refittable(self, model: Model, data: Data, context: Context) -> Refittable:
        """A replicate keeps the fit's basis and weights, and without the joint solve its start."""
        fit, optimum, driver = self._fit(model, data, intervals=False)
        spectral: Any = optimum.collocation

        def refit(draws: Draws) -> Replicates:
            p = drawn_parameters(spectral, optimum.solution.p, draws)
            if driver.plan.finish:
                x, converged = follow(spectral, optimum.solution, optimum.kkt, p, self._ipopt)
                return replicates_at(spectral, x, p, converged)
            x = np.full((len(driver.origin), draws.count), np.nan)
            for column in range(draws.count):
                with suppress(SolveError):
                    solution, _ = driver.plan.sweeps.run(spectral, driver.origin, p[:, column])
                    x[:, column] = solution.x
            return replicates_at(spectral, x, p, np.isfinite(x[0]))

        return Refittable(fit, refit)

    def formulate(self, model: Model, data: Data) -> Problem:
        """The joint program, on the mesh and with the weights at which a fit settles."""
        if self.updates == "alternating" or self.step == "gauss-newton" or self.tau:
            raise InputError(
                "A program that is handed out is solved once, jointly, by Ipopt.",
                "Leave out updates=alternating, step=gauss-newton and tau.",
            )
        driver = Driver(self.recipe(model, data))
        # What the user is about to add may be just what the fit lacks.
        with suppress(SolveError):
            driver.run(model, self.scheme, refine=self._refines)
        return Problem(self, model, driver.plan)

    def recipe(self, model: Model, data: Data) -> Plan:
        base = self._least_squares.recipe(model, data)
        layout, unit, error = base.layout, 1.0, self.model_error
        # The paper's rule for λ: unless weights are given, each series counts by its own size.
        base = replace(base, freedom=Freedom(tied=tuple(layout.periods), sds=base.freedom.sds))
        if self.ode_weight:
            # The program's objective is the paper's times (N / sd)², for residuals of order one.
            name = next(iter(layout.periods))
            sd = base.tuning.scales[name] * (self.weights or {}).get(name, 1.0) ** 0.5
            unit = (dynamics_of(layout.model).population(layout.model.nominal) / sd) ** 2
            error = sd / self.ode_weight**0.5
        first = _FIRST_TAU if self.tau is None else self.tau * unit
        count = self.iterations or _ITERATIONS[self.updates]
        if self.updates == "joint" and not (self.tau or self.iterations):
            count = 0
        taus = (first / np.arange(1.0, count + 1) ** self.decay).tolist()
        sweeps = Sweeps(
            taus,
            gauss_newton=self.step == "gauss-newton",
            together=self.updates == "joint",
            damping=self.damping,
            line_search=self.line_search,
            ipopt=self._ipopt,
        )
        finish = self.updates != "alternating"
        return Plan(
            **vars(replace(base, ipopt=self._ipopt, loose=not finish or error is not None)),
            form=self._form(layout),
            sweeps=sweeps,
            finish=finish,
            last_tau=taus[-1] if self.tau else 0.0,
            error=error,
            in_people=bool(self.ode_weight),
            from_guess=self.start == "guess",
            unit=unit,
        )

    def inference(self, optimum: Optimum) -> Inference:
        return self._least_squares.inference(optimum)

    @property
    def _least_squares(self) -> LeastSquares:
        """The method whose weights, smoothness and intervals this one shares."""
        return LeastSquares(
            scheme=self.scheme,
            step=self.mesh_step,
            wander=self.wander,
            weights=(self.weights or {}) if self.ode_weight else self.weights,
        )

    @property
    def _refines(self) -> bool:
        """Whether the mesh is ours to halve. With τ it is not, since θ̄ belongs to the first."""
        chosen = self.terms or self.pieces or self.mesh_step or self.tau
        return self.updates != "alternating" and not chosen

    def _form(self, layout: Layout) -> Form:
        names = tuple(layout.model.compartments)
        imposed = names * self.initial if isinstance(self.initial, bool) else self.initial
        for option, given in {"initial": imposed, "remainder": [self.remainder]}.items():
            for name in (name for name in given if name is not None and name not in names):
                cause = f"{option} names '{name}', which is not a compartment."
                raise InputError(cause, suggest(name, names))
        if self.remainder and layout.model.population is None:
            raise InputError(
                f"{self.remainder} cannot be the remainder of a model that has no population.",
                "Declare one in the model file, or leave out the option remainder.",
            )
        return Form(self.states, self.terms, self.pieces, imposed, self.remainder, self.nonnegative)

    def _fit(
        self, model: Model, data: Data, *, intervals: bool
    ) -> tuple[RegionFit, Optimum, Driver]:
        began, driver = time.perf_counter(), Driver(self.recipe(model, data))
        optimum = driver.run(model, self.scheme, refine=self._refines)
        fit = self._summary(model, optimum, began, intervals=intervals)
        return with_history(fit, driver, optimum), optimum, driver

    def _summary(
        self, model: Model, optimum: Optimum, began: float, *, intervals: bool = True
    ) -> RegionFit:
        # The intervals leave out the freedom that a loose ODE or an early stop gives the fit.
        loose = optimum.recipe.loose
        fit = summarize(
            model,
            optimum,
            self.inference(optimum),
            intervals=intervals and not (loose or self.tau),
            finer=_TIGHTER if loose else _FINER,
        )
        fit = replace(fit, status=replace(fit.status, seconds=time.perf_counter() - began))
        return with_remarks(fit, optimum)
