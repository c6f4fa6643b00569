"""One annealing path in the lifted form against the same path as a direct penalty, by CPU time.

Both take experiment iii of Armstrong et al. from one start, with the same scaling, warm starts,
tolerances and skipped levels. Both may take ten times the usual iterations, as the direct penalty
otherwise just gives up at the top. The time is that of the whole fit. --quick takes every fourth
level and the usual iterations.
"""

import sys
import time

import pandas as pd

import nlpepi
from experiments.armstrong_runs import errors
from experiments.armstrong_setup import EXPERIMENTS
from experiments.common import Run, main


def study(run: Run) -> None:
    experiment, model, rows = EXPERIMENTS["iii"], nlpepi.load_model("hospital"), []
    data = experiment.data()
    effort = {"stride": 4} if run.quick else {"max_iterations": 3000}
    for form in ("lifted", "penalty"):
        method = nlpepi.Anneal(paths=1, form=form, **effort)
        began = time.process_time()
        try:
            fit = nlpepi.fit(model, data, method)
        except nlpepi.SolveError as error:
            outcome = {"stopped": error.args[0]}
        else:
            status = fit.regions[0].status
            outcome = {"stopped": status.stopped, "iterations": status.iterations}
            outcome |= errors(fit, experiment.days).iloc[0].to_dict()
        rows.append({"form": form, "cpu_seconds": time.process_time() - began, **outcome})
    table = pd.DataFrame(rows)
    table.insert(2, "ratio", table["cpu_seconds"] / table["cpu_seconds"][0])
    run.table("annealing", table)


if __name__ == "__main__":
    sys.exit(main(study))
