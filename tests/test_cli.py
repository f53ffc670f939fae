import io
import os
import pty
import subprocess
import sys

import polars as pl
import pytest

import sojourn as sj
from support import cli, close, matches, wandering

ROLES = ["--id", "id", "--state", "state", "--to", "to", "--entry", "entry", "--exit", "exit"]


def table_of(outcome):
    assert outcome.exit_code == 0, outcome.stderr
    return pl.read_csv(io.StringIO(outcome.stdout))


@pytest.fixture
def file(tmp_path):
    wandering(1, 90).write_csv(tmp_path / "spells.csv")
    return tmp_path / "spells.csv"


def test_rates_of_the_diabetes_register(shared, reference):
    words = (
        "--entry dodm --exit dox --event-at dodth --zero-length drop --clock age=dobth --breaks "
        "age=0:120:10 --by sex"
    )
    outcome = cli("rates", shared / "data" / "dmlate.csv", *words.split())
    expected = reference("dmlate_rates").group_by("sex", "age").agg(pl.col("events", "exposure").sum())
    matches(table_of(outcome), expected, ("events", "exposure"))
    assert outcome.stderr.count("Note: Dropped 4 spells") == 1


def test_parquet_gives_what_csv_does(file):
    pl.read_csv(file).write_parquet(file.with_suffix(".parquet"))
    first, second = (
        cli("rates", path, *ROLES, "--breaks", "time=0,1:2:0.5,inf")
        for path in (file, file.with_suffix(".parquet"))
    )
    assert table_of(first)["time"].unique().sort().to_list() == [0, 1, 1.5, 2]
    assert first.stdout == second.stdout


def test_flags_reach_the_library(file):
    words = (
        "--breaks time=0,2,99 --state-breaks ill:duration=0,1,99 --weights weight --strata stratum --psu "
        "psu --by group"
    )
    more = (
        "--variance bootstrap --replicates 20 --seed 3 --level 0.9 --times 1,2 --initial well=0.5 "
        "--initial ill=0.5"
    )
    found = table_of(cli("life-table", file, *ROLES, *words.split(), *more.split()))
    rates = sj.rates(
        sj.Spells(pl.read_csv(file), id="id", state="state", to="to", entry="entry", exit="exit"),
        breaks={"time": [0, 2, 99]},
        state_breaks={"ill": {"duration": [0, 1, 99]}},
        weights="weight",
        design=sj.Design("stratum", "psu"),
        by="group",
        variance=sj.Bootstrap(20, seed=3),
        level=0.9,
    )
    expected = sj.life_table(rates, times=[1, 2], initial={"well": 0.5, "ill": 0.5}).table
    close(found.select("estimate", "se", "lower"), expected.select("estimate", "se", "lower"))


def test_life_expectancy_from_a_published_table(tmp_path):
    (tmp_path / "t.csv").write_text("age,events,exposure\n0,10,200\n")
    outcome = cli(
        "life-table",
        tmp_path / "t.csv",
        "--published",
        "--ends",
        "age=inf",
        "--times",
        "2000",
        "--table",
        "sojourn_times",
    )
    close(table_of(outcome)["estimate"][0], 20)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--by", "grop"], "Did you mean 'group'"),
        (["--breaks", "0,1"], "NAME=VALUE"),
        (["--breaks", "time=5:1:1"], "positive step"),
        (["--breaks", "time=0:1e9:1"], "too large"),
        (["--breaks", "time=0,x"], "all numbers"),
        (["--breaks", "time=0,1", "--breaks", "time=0,2"], "twice"),
        (["--event", "to"], "--event, or --event-at"),
        (["--seed", "1"], "--variance bootstrap"),
        (["--level", "high"], "--level must be"),
    ],
)
def test_bad_input_exits_with_two(file, words, message):
    outcome = cli("rates", file, *ROLES, *words)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr


def test_a_terminal_gets_a_table(file):
    reader, writer = pty.openpty()
    subprocess.run([sys.executable, "-m", "sojourn", "rates", file, *ROLES], stdout=writer, check=True)
    text = os.read(reader, 1 << 16).decode()
    os.close(reader), os.close(writer)
    assert "Occurrence/exposure rates" in text
    assert "state,to" not in text


def test_the_demo_says_that_its_data_are_simulated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = cli("demo")
    assert outcome.exit_code == 0
    assert "simulated" in outcome.stdout
    assert "married_then_mother" in outcome.stdout
