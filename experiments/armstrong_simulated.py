"""Armstrong et al. (2020): their five simulated experiments, by variational annealing.

Each is run with the population conserved and, as in the paper, without (-open). The noisy ones are
run with the paper's offset and without it (-centred), and with the series balanced by their noise
(-balanced). Every run leaves a result folder. --quick takes two paths of experiment iii.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass
from itertools import product

import pandas as pd
from matplotlib.figure import Figure

import nlpepi
from experiments.armstrong_runs import anneal, beside_the_paper, by_path, errors, exhibit
from experiments.armstrong_setup import EXPERIMENTS, TRUE_CURVES, outbreak
from experiments.common import COLOURS, Run, main
from nlpepi.cli.parser import Parser
from nlpepi.cli.values import at_least

SHOWN = (*TRUE_CURVES, "S", "E", "As", "Sym", "R")


@dataclass(frozen=True)
class Case:
    experiment: str
    offset: bool = True
    balanced: bool = False
    conserve: bool = True

    @property
    def label(self) -> str:
        marks = {"centred": not self.offset, "balanced": self.balanced, "open": not self.conserve}
        return "-".join([self.experiment, *(mark for mark, holds in marks.items() if holds)])


CASES = {
    case.label: case
    for conserve, balanced, name, offset in product(
        (True, False), (False, True), ("i", "iii", "ii", "iv", "v"), (True, False)
    )
    if (EXPERIMENTS[name].noisy or (offset and not balanced)) and (conserve or not balanced)
    for case in [Case(name, offset, balanced, conserve)]
}


def draw(label: str, fit: nlpepi.Fit, days: int) -> Figure:
    figure = Figure(figsize=(11, 8), layout="constrained")
    figure.suptitle(f"Experiment {label}")
    first, *others = figure.subplots(3, 3).ravel()
    costs = exhibit(fit, "costs").query("part == 'total'")
    first.semilogy(costs.pivot(index="level", columns="path", values="cost"), color=COLOURS[0])
    first.set(title="The cost of each path", xlabel="Level β")
    spread, truth = exhibit(fit, "spread"), outbreak().set_index("time").loc[:days]
    for axes, name in zip(others, SHOWN, strict=True):
        paths = spread[spread["name"] == name].pivot(index="time", columns="path", values="value")
        axes.plot(paths[["lowest", "highest"]], color="0.7", lw=1, label=["Extreme paths", None])
        axes.plot(paths["best"], color=COLOURS[0], label="Best path")
        axes.plot(truth[name], ":", color=COLOURS[1], lw=2, label="Truth")
        axes.set(title=name, xlabel="Day")
    others[0].legend(frameon=False)
    return figure


def study(run: Run, only: list[str] | None, paths: int) -> None:
    model, rows = nlpepi.load_model("hospital"), []
    for label in only or (["iii"] if run.quick else CASES):
        case = CASES[label]
        experiment = EXPERIMENTS[case.experiment]
        fit, row = anneal(
            run,
            label,
            model,
            experiment.data(offset=case.offset),
            paths=2 if run.quick else paths,
            conserve=case.conserve,
            measurement_weight="balanced" if case.balanced else 1.0,
        )
        worst = errors(fit, experiment.days).max().add_prefix("worst_")
        rows.append({**row, **beside_the_paper(by_path(fit), case.experiment), **worst})
        run.figure(label, draw(label, fit, experiment.days))
        # After every run, so that an interrupted study keeps what it has.
        run.table("table_2", pd.DataFrame(rows), show=False)
    run.table("table_2", pd.DataFrame(rows))


def options(parser: Parser) -> None:
    about = f"some of {', '.join(CASES)}"
    parser.add_argument("--only", nargs="+", choices=list(CASES), metavar="RUN", help=about)
    parser.add_argument("--paths", type=at_least(1), default=10, metavar="N", help="in each run")


if __name__ == "__main__":
    sys.exit(main(study, options=options))
