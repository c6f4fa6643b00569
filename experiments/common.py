"""What every experiment shares: its options, its folder, and a cause in place of a traceback.

def study(run: Run) -> None:
    run.table("rates", table)
    run.figure("rates", figure)

if __name__ == "__main__":
    sys.exit(main(study))
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from nlpepi.cli.entry import exit_status, prepare_process
from nlpepi.cli.parser import Parser
from nlpepi.cli.values import at_least, path
from nlpepi.execution.progress import say

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
ROWS_SHOWN = 60


@dataclass(frozen=True)
class Run:
    """One run of an experiment. ``quick`` asks for a small version that shows that it works."""

    out: Path
    quick: bool = False
    workers: int = 1

    def table(self, name: str, table: pd.DataFrame, *, show: bool = True) -> None:
        """Write NAME.csv, and print the table."""
        table.to_csv(self._file(f"{name}.csv"), index=False, lineterminator="\n")
        if show:
            text = table.to_string(
                index=False, na_rep="", max_rows=ROWS_SHOWN, float_format="{:.5g}".format
            )
            print(f"{name}\n{text}\n")

    def figure(self, name: str, figure: Figure) -> None:
        """Write NAME.png."""
        figure.savefig(self._file(f"{name}.png"), dpi=130)

    def _file(self, name: str) -> Path:
        self.out.mkdir(parents=True, exist_ok=True)
        return self.out / name


def main(
    study: Callable[..., None],
    argv: Sequence[str] | None = None,
    *,
    options: Callable[[Parser], object] = lambda parser: None,
) -> int:
    """Run the study with the command line's options, and return the exit status.

    ``options`` adds the script's own, which reach the study as keyword arguments.
    """
    script = Path(inspect.getfile(study))
    parser = Parser(f"python -m experiments.{script.stem}", inspect.getmodule(study).__doc__)
    parser.add_argument("--quick", action="store_true", help="a small version")
    parser.add_argument(
        "--out",
        type=path,
        default=Path(__file__).parent / "results" / script.stem,
        metavar="DIR",
        help=f"the folder for tables and figures (default: experiments/results/{script.stem})",
    )
    parser.add_argument("--workers", type=at_least(1), default=1, metavar="K", help="processes")
    options(parser)

    def command() -> int:
        given = vars(parser.parse(sys.argv[1:] if argv is None else argv))
        run = Run(given.pop("out"), given.pop("quick"), given.pop("workers"))
        run.out.mkdir(parents=True, exist_ok=True)
        study(run, **given)
        say(f"Saved in {run.out}")
        return 0

    if argv is None:
        prepare_process()
    return exit_status(command)
