"""Generated bad input gives a result or one of the package's own errors."""

import contextlib
import datetime as dt
import functools
import inspect
import itertools
import os
import shlex
import warnings

import numpy as np
import polars as pl
import pytest
import typer
from hypothesis import given, settings
from hypothesis import strategies as st

import sojourn as sj
from sojourn.cli.app import application
from sojourn.cli.examples import EXAMPLES
from sojourn.testing import example_frame, example_spells
from support import quietly

TRIES = settings(max_examples=int(os.environ.get("SOJOURN_FUZZ", "25")))
INF, NAN = float("inf"), float("nan")
FRAME = example_frame()[:120]
ODD = [
    None,
    "",
    "x",
    "kind",
    "no such",
    0,
    -1,
    2,
    0.5,
    1e300,
    INF,
    NAN,
    True,
    [],
    [1],
    [2, 1],
    [0, INF],
    ["x", "x"],
    [None],
    {},
    {"x": 1},
    {"time": [0, 1e-9]},
    dt.date(2000, 1, 1),
    pl.col("kind"),
    pl.lit(None),
]
CELLS = [None, NAN, INF, -1.0, 0.0, 1.0, 1e300, 1e-300]
SPOILED = st.one_of(
    st.builds(lambda n: FRAME[:n], st.sampled_from([0, 1, 2, 3, 10])),
    st.builds(
        lambda name, value, every: FRAME.with_columns(
            pl.when(pl.col("id") % every == 0)
            .then(value)
            .otherwise(pl.col(name).cast(pl.Float64, strict=False))
            .alias(name)
        ),
        st.sampled_from(FRAME.columns),
        st.sampled_from(CELLS),
        st.sampled_from([1, 2, 100]),
    ),
    st.builds(
        lambda name, kind: FRAME.cast({name: kind}, strict=False),
        st.sampled_from(FRAME.columns),
        st.sampled_from([pl.String, pl.Int8]),
    ),
)
PEOPLE = {"entry": "entry", "exit": "exit"}
OTHERS = {
    sj.Spells: {"data": FRAME, "event_at": "died", "id": "id", **PEOPLE},
    sj.Spells.from_events: {
        "data": FRAME,
        "id": "id",
        "initial": "well",
        "transitions": {"well": {"ill": "ill"}},
        **PEOPLE,
    },
    sj.Rates.from_table: {
        "frame": pl.DataFrame({"age": [0, 1], "events": 1, "exposure": 2}),
        "ends": {"age": 5},
    },
    sj.simulate.register: {"n": 50},
    sj.simulate.survey: {"register": example_spells(), "n": 20},
    sj.simulate.prevalent_cohort: {"n": 50},
    sj.simulate.swedish_intensities: {},
    sj.nonresponse.compare_models: {"models": {}},
    sj.read: {"path": "absent.csv"},
    sj.scan: {"path": "absent.csv"},
    sj.Design: {"strata": "stratum"},
    sj.Bootstrap: {"replicates": 5},
    sj.Jackknife: {"groups": 5},
    sj.ReplicateWeights: {"columns": ["weight", "y"], "scale": 1},
    sj.weights.Propensity: {"model": "x", "item": "item"},
    sj.weights.Classes: {"cells": "kind", "item": "item"},
    sj.weights.Archived: {"item": "item"},
    sj.weights.InversePropensity: {"model": "x", "responded": "responded"},
    sj.weights.PostStratification: {"cells": "kind", "responded": "responded"},
    sj.weights.CaseCohort: {"subcohort": "responded", "case": "case"},
    sj.weights.NestedCaseControl: {"sampled": "responded", "case": "case", "exit": "exit"},
}


@contextlib.contextmanager
def only_own_errors():
    with warnings.catch_warnings(), contextlib.suppress(sj.DataError, sj.FitError):
        warnings.simplefilter("ignore", sj.SojournWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def explained(result):
    table = result.table
    assert not any(table[name].is_nan().any() for name in ("estimate", "se", "lower", "upper"))
    assert result.notes or not table["estimate"].has_nulls()
    assert result.title in repr(result)


def run(entry, frame, options):
    data = {
        "frame": lambda: [frame],
        "nothing": list,
        "rates": lambda: [sj.rates(example_spells(frame), breaks={"time": [0, 1, 6]}, by="group")],
    }.get(entry.takes, lambda: [example_spells(frame)])()
    explained(entry.function(*data, **{**entry.example, **options}))


@pytest.mark.parametrize("name", sj.registry.estimators())
@TRIES
@given(data=st.data())
def test_estimators(name, data):
    entry = sj.registry.estimators()[name]
    names = [p.name for p in entry.parameters] + list(sj.Options.__annotations__) * entry.takes_options
    with only_own_errors():
        run(entry, FRAME, {data.draw(st.sampled_from(names)): data.draw(st.sampled_from(ODD))})
    shared = [{}, {"weights": "weight", "design": sj.Design("stratum", "psu"), "by": "group"}]
    with only_own_errors():
        run(entry, data.draw(SPOILED), data.draw(st.sampled_from(shared)) if entry.takes_options else {})


@pytest.mark.parametrize("function", OTHERS, ids=lambda function: function.__qualname__)
@TRIES
@given(data=st.data())
def test_the_other_functions(function, data):
    names = [p.name for p in inspect.signature(function).parameters.values() if p.kind != p.VAR_KEYWORD]
    with only_own_errors():
        found = function(
            **OTHERS[function]
            | ({data.draw(st.sampled_from(names)): data.draw(st.sampled_from(ODD))} if names else {})
        )
        if isinstance(
            found, sj.WeightingScheme | sj.Design | sj.Bootstrap | sj.Jackknife | sj.ReplicateWeights
        ):
            option = (
                "weights"
                if isinstance(found, sj.WeightingScheme)
                else "design"
                if isinstance(found, sj.Design)
                else "variance"
            )
            explained(sj.mean(FRAME, "y", **{option: found}))


@functools.cache
def methods():
    """The methods of results and of spells, and the remaining functions, each with a call that works."""
    spells, grid, drawn = example_spells(), {"time": [0, 1, np.inf]}, sj.Bootstrap(10, seed=1)
    rates, curve = sj.rates(spells, breaks=grid, variance=drawn), sj.kaplan_meier(spells, times=[1, 2])
    model, table = sj.cox(spells, "x"), sj.life_table(sj.rates(spells, breaks=grid))
    audit = sj.nonresponse.audit(spells, responded="responded", breaks=grid, by="group")
    fit = sj.nonresponse.prevalence(FRAME, "item", outcome_model="kind", response_model="1")
    classes, dates = sj.weights.Classes("kind", item="item"), {"birth": "birth", "at": "exit"}
    return [
        (rates.per, {"exposure": 1000}),
        (rates.suppress, {"least": 5}),
        (rates.bands, {}),
        (curve.contrast, {"coefficients": [1, -1]}),
        (curve.wald, {"coefficients": [1, -1]}),
        (curve.combine, {"coefficients": [[1, 1]], "keys": pl.DataFrame({"of": ["sum"]}), "title": "Sum"}),
        (curve.quantiles, {}),
        (curve.restricted_mean, {"times": 2}),
        (table.expectancy, {}),
        (model.baseline, {"times": 1}),
        (model.predict, {"profiles": FRAME.head(1), "times": 1}),
        (model.residuals, {}),
        (model.test_proportional, {}),
        (audit.life_table, {}),
        (audit.compare, {"group": "group", "levels": ["a", "b"]}),
        (fit.profile, {}),
        (fit.interval, {"of": "prevalence"}),
        (spells.filter, {"condition": "case"}),
        (spells.take, {"rows": np.arange(3)}),
        (spells.on, {"clock": "age"}),
        (spells.origin, {"clock": "age"}),
        (spells.column, {"role": "x"}),
        (classes.apply, {"data": FRAME}),
        (classes.archive, {"data": FRAME}),
        (sj.expr.age, dates),
        (sj.expr.completed_years, dates),
        (sj.expr.decimal_year, {"date": "exit"}),
        (sj.expr.century_months, {"date": "exit"}),
        (sj.expr.from_century_months, {"months": "exit"}),
        (sj.write, {"results": curve, "path": ["r.csv", "r.json", "r.xlsx"]}),
    ]


def test_methods_with_every_odd_value(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    faults = []
    with quietly():
        for method, usual in methods():
            method(**usual)
            names = [p.name for p in inspect.signature(method).parameters.values() if p.kind != p.VAR_KEYWORD]
            for name, value in itertools.product(names, ODD):
                try:
                    with only_own_errors():
                        if isinstance(found := method(**usual | {name: value}), sj.Result):
                            explained(found)
                except Exception as error:
                    faults.append(f"{method.__name__}({name}={value!r:.30}): {error!r:.90}")
    assert not faults, "\n".join(faults)


WORDS = [
    "",
    "x",
    "-1",
    "0",
    "1e999",
    "nan",
    "a=b",
    "a=",
    "=",
    "time=1",
    "1:2:0",
    "[",
    "{a=1}",
    "[[1]]",
    "1,,2",
    "2001-02-30",
    "true",
    "sex",
]


def test_the_command_line(example_files):
    app = typer.main.get_command(application())
    commands = app.commands

    @settings(max_examples=3 * TRIES.max_examples)
    @given(
        st.sampled_from([line for name, lines in EXAMPLES.items() if name for line in lines]),
        st.sampled_from(WORDS),
        st.data(),
    )
    def attempt(line, word, data):
        words = shlex.split(line)[1:]
        flag = data.draw(
            st.sampled_from([p.opts[0] for p in commands[words[0]].params[1:] if p.opts[0] != "--scheduler"])
        )
        place = words.index(flag) if flag in words else len(words)
        with pytest.raises(SystemExit) as stopped:
            app.main([*words[:place], flag, word, *words[place + 2 :]], "sojourn")
        assert stopped.value.code in (0, 1, 2)

    attempt()


@settings(max_examples=4 * TRIES.max_examples)
@given(st.one_of(st.binary(max_size=40), st.text('a1.,;"\n\r\t -/', max_size=40).map(str.encode)))
def test_text_files(tmp_path, content):
    (path := tmp_path / "t.csv").write_bytes(content)
    with only_own_errors():
        assert sj.read(path).equals(sj.scan(path).collect())
