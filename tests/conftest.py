import os
from pathlib import Path

import matplotlib
import polars as pl
import pytest
from hypothesis import HealthCheck, settings

import sojourn as sj

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SHARED = Path(os.environ.get("SOJOURN_SHARED", Path(__file__).resolve().parents[2] / "shared"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("SOJOURN_FAIL_ON_SKIP"):
        report.outcome, report.longrepr = "failed", f"Skipping is not allowed here: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "reference").is_dir():
        pytest.skip(f"the reference data are not at {SHARED}; set SOJOURN_SHARED to their folder")
    return SHARED


@pytest.fixture(scope="session")
def data(shared):
    return lambda name: pl.read_csv(shared / "data" / f"{name}.csv", infer_schema_length=None)


@pytest.fixture(scope="session")
def reference(shared):
    return lambda name: pl.read_csv(shared / "reference" / f"{name}.csv", infer_schema_length=None)


@pytest.fixture(scope="session")
def diabetes(data):
    with pytest.warns(sj.SojournWarning, match="Dropped 4 spells"):
        return sj.Spells(
            data("dmlate"),
            id="id",
            entry="dodm",
            exit="dox",
            event_at="dodth",
            clocks={"age": "dobth"},
            zero_length="drop",
        )


@pytest.fixture(scope="session")
def fertility(data):
    return sj.Spells(data("nsfg2002_spells"), id="id", state="state", to="to", entry="entry", exit="exit")
