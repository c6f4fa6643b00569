import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nlpepi
from nlpepi.cli.parser import command_names
from nlpepi.cli.values import method_options

OUTBREAK = "simulate sir --set N=1e5 --set beta=0.3 --set I0=20 --days 40"


def table(text):
    return pd.read_csv(io.StringIO(text))


def test_the_help_lists_every_command(cli):
    listed = [line.split()[0] for line in cli("--help").out.splitlines() if line[:2] == "  "]
    assert {"demo", "check", "simulate", "data", "fit", "run", *command_names()} <= set(listed)
    assert cli("").out == cli("help").out == cli("--help").out
    assert cli("help fit").out.startswith("usage: nlpepi fit MODEL FILE... --out DIR [options]\n")
    assert cli("--version").out == f"nlpepi {nlpepi.__version__}\n"


@pytest.mark.parametrize("name", command_names())
def test_every_command_has_help(cli, name):
    assert cli(f"{name} --help").out.startswith(f"usage: nlpepi {name}")


def test_the_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "nlpepi", "--help"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "nlpepi.cli.parser" in imported
    assert not imported & {"numpy", "pandas", "pydantic", "pyomo", "rich", "ruamel.yaml"}


def test_check_prints_the_equations_without_needing_the_population(cli):
    text = cli("check seir --set latent=5.5").out
    assert "dE/dt" in text
    assert "5.5" in text


def test_simulate_prints_the_expected_values(cli):
    found = table(cli(OUTBREAK).out)
    assert list(found["time"]) == list(range(1, 41))
    np.testing.assert_allclose(found[["S", "I", "R"]].sum(axis=1), 1e5)
    np.testing.assert_allclose(found["cases"][1:], -found["S"].diff()[1:], rtol=1e-5)
    np.testing.assert_allclose(found["Re"], 0.3 * 7 * found["S"] / 1e5)


def test_simulate_repeats_its_noise_for_a_seed(cli):
    first, again, other = (
        cli(f"{OUTBREAK} --start 2021-02-27 --seed {seed}").out for seed in (0, 0, 1)
    )
    assert first == again != other
    assert list(table(first)["time"][:3]) == ["2021-02-27", "2021-02-28", "2021-03-01"]


def test_data_applies_every_option_in_order(cli, levels):
    options = "--where area=north,south --sum --series cases=total --cumulative cases"
    text = cli(f"data levels.csv {options} --smooth 3 --from 2021-03-05 --to 2021-03-06").out
    assert text == "time,cases\n2021-03-05,50\n2021-03-06,50\n"


def test_data_takes_the_options_that_settle_a_file(cli):
    Path("odd.csv").write_bytes(
        "día;casos\n01/02/2021;1,250\n08/02/2021;\n15/02/2021;-3\n".encode("cp1252")
    )
    options = "--date día --date-format %d/%m/%Y --decimal , --encoding cp1252 --dated-by first"
    text = cli(f"data odd.csv --series cases=casos {options}").out
    assert text == "time,cases\n2021-02-07,1.25\n2021-02-14,\n2021-02-21,-3\n"


def test_data_by_region(cli, levels):
    found = table(cli("data levels.csv --by area --series total=total --to 2021-03-02").out)
    assert list(found.columns) == ["region", "time", "total"]
    assert list(found["total"]) == [120, 140, 130, 160, 140, 180]


@pytest.mark.skipif(os.name != "posix", reason="pipes break differently elsewhere")
def test_a_reader_that_stops_early_gets_no_complaint(levels):
    read, write = os.pipe()
    os.close(read)
    command = [sys.executable, "-m", "nlpepi", "check", "sir"]
    done = subprocess.run(command, stdout=write, stderr=subprocess.PIPE, text=True)
    os.close(write)
    assert (done.returncode, done.stderr) == (0, "")


def test_fit_recovers_what_simulate_was_given(cli):
    Path("outbreak.csv").write_text(cli(OUTBREAK).out)
    line = "fit sir outbreak.csv --series cases=cases --set N=1e5 --set 'beta={guess: 0.5}'"
    said = cli(f"{line} --method least-squares --out result --no-report")
    estimates = pd.read_csv("result/estimates.csv", index_col="name")["estimate"]
    assert estimates.to_dict() == pytest.approx({"beta": 0.3, "I0": 20}, rel=1e-3)
    assert "beta" in said.out
    assert "Saved in result" in said.err
    assert json.loads(Path("result/run.json").read_text())["command"].startswith(f"nlpepi {line}")
    assert not Path("result/report.html").exists()


def test_the_demo_finds_the_truth_and_leaves_a_report(cli):
    assert "The truth, which the fit did not see" in cli("demo").out
    rho = nlpepi.load("nlpepi-demo").estimates.set_index("name").loc["rho"]
    assert rho["estimate"] == pytest.approx(0.25, rel=0.15)
    assert Path("nlpepi-demo/report.html").is_file()
    assert len(nlpepi.read_data("nlpepi-demo/simulated.csv").times) == 160


def test_option_values_are_yaml_with_lists_and_mappings():
    pairs = {"time-limit": "1e2", "tau": "1,0.5", "one": "3,", "w.cases": "2", "w.deaths": "3"}
    assert method_options([*pairs.items(), ("basis", "steps(10, 20)")]) == {
        "time_limit": 100,
        "tau": [1, 0.5],
        "one": [3],
        "w": {"cases": 2, "deaths": 3},
        "basis": "steps(10, 20)",
    }
