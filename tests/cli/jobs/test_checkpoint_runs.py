"""What `checkpoint=RUN` keeps, selects, changes and refuses, and what a run on validation years shows."""

import json
import re
import shutil
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_file_loader import RawEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event

import mortorch
from mortorch.cli.jobs.predictor import model_of
from mortorch.errors import MortorchWarning

DATA = "data.path=deaths.csv"
BOOTSTRAP = "intervals=bootstrap intervals.replicates=8 intervals.paths=40 intervals.level=0.8 seed=3"
NETWORK = "model=cnn ensemble.size=2 trainer.max_epochs=1"


def write_deaths(later=1.0):
    """Two countries up to 2009, which do not pass for simulated. `later` scales the deaths from 2005 on."""
    data = mortorch.data.simulate().select(countries=["simulated_A", "simulated_B"], ages=(60, 71), years=(1980, 2009))
    table = data.grid.to_frame(data.mask, deaths=data.deaths, exposure=data.exposure)
    table[["country", "sex"]] = table.pop("population").str.extract(r"simulated_(\w).(\w+)")
    table.loc[table.year >= 2005, "deaths"] *= later
    if later != 1:  # cells of which a reader warns
        table.loc[(table.year == 2007) & (table.age == 61), "deaths"] = None
        table.loc[(table.year == 2008) & (table.age == 62), "deaths"] = 1e7
    table.to_csv("deaths.csv", index=False)


@pytest.fixture
def run(command):
    """Runs a command into a folder, and gives its forecast."""
    write_deaths()

    def forecast_of(folder, line):
        command(f"{line} life_expectancy.paths=20 {'report=false' * ('report' not in line)} output_dir={folder}")
        return pd.read_csv(f"{folder}/forecast.csv")

    return forecast_of


def idle_warnings(folder):
    return [note for note in json.loads(Path(folder, "metrics.json").read_text())["warnings"] if "no effect" in note]


@pytest.mark.slow
def test_a_checkpoint_keeps_its_settings_until_others_are_given(run):
    first = run("first", f"{DATA} {BOOTSTRAP} data.test_years=[2005,2009] data.test_countries=[B]")
    assert run("again", "checkpoint=first").equals(first)
    assert not idle_warnings("again")

    plain = run("plain", f"{DATA} data.test_years=[2005,2009] data.test_countries=[B]")
    assert not plain.upper.equals(first.upper)
    assert run("reset", "checkpoint=first intervals=default seed=0").equals(plain)
    assert run("replayed", "--config-name reset/config.yaml").equals(plain)
    assert run("chained", "checkpoint=reset").equals(plain)
    Path("mine.yaml").write_text("intervals: {bootstrap: null, poisson: false, level: 0.95}\n")
    assert run("filed", "--config-name mine.yaml checkpoint=first").equals(plain)


def test_projection_settings_equal_a_new_fit_and_the_others_are_named(run):
    changes = "jump_off=observed dynamics=rw"
    first, fresh = run("first", f"{DATA} horizon=3"), run("fresh", f"{DATA} horizon=3 {changes}")
    idle = "model=cbd loss=mse trainer.max_epochs=2 data.train_years=[1990,2000] dynamics@cohort_dynamics=rw"
    assert run("changed", f"checkpoint=first {changes} {idle}").equals(fresh)
    (warning,) = idle_warnings("changed")
    assert all(key in warning for key in ("model", "loss", "max_epochs", "data.train_years", "cohort_dynamics"))
    assert "jump_off" not in warning
    assert run("back", "checkpoint=fresh jump_off=fitted dynamics=rwd").equals(first)
    assert run("weights", "checkpoint=first dynamics=best_estimate dynamics.years=[2003]").equals(first)
    assert "dynamics has no effect" in idle_warnings("weights")[0]


@pytest.mark.parametrize("model", ["model=lc", pytest.param(NETWORK, marks=pytest.mark.slow)])
def test_selections_select_with_and_without_data(run, model):
    whole = run("whole", f"{DATA} {model} data.test_years=[2005,2009]")
    selection = "checkpoint=whole data.countries=[B] data.ages=[63,68]"
    wanted = whole[whole.population.str.startswith("B") & whole.age.between(63, 68)].reset_index(drop=True)
    women = wanted[wanted.population.str.endswith("female")].reset_index(drop=True)
    assert run("held", f"{selection} data.sexes=[female] report=true").equals(women)
    assert "simulated_" not in Path("held/report.html").read_text()
    for file in Path("held").glob("projected_indices.csv"):
        assert set(pd.read_csv(file).owner) == set(women.population)
    expectancies = pd.read_csv("held/life_expectancy.csv")
    assert set(expectancies.population) == set(women.population)
    assert expectancies.query("source == 'observed'").year.max() == 2004
    pd.testing.assert_frame_equal(run("read", f"{selection} {DATA} data.test_years=[2005,2009]"), wanted, rtol=1e-5)
    assert set(pd.read_csv("read/errors.csv").age) == set(range(63, 69))


def test_a_real_checkpoint_never_turns_to_simulated_data(run):
    run("real", f"{DATA} horizon=2")
    for line in (
        "fine_tune=true",
        "grow=1",
        "suite=hmd",
        "data.test_years=[2005,2009]",
        "data.countries=[simulated_A]",
    ):
        with pytest.raises(SystemExit, match=r"data\.path"):
            run("refused", f"checkpoint=real {line}")


@pytest.mark.slow
def test_an_entry_of_a_comparison_keeps_its_settings(run, command):
    scored = f"{DATA} data.test_years=[2005,2009]"
    first = run("first", f"{scored} {BOOTSTRAP}")
    entries = ["compare=[checkpoint=first,'checkpoint=first intervals.level=0.95']", "report=false"]
    command([*scored.split(), *entries, "output_dir=both"])
    kept, wider = (pd.read_csv(file) for file in sorted(Path("both").glob("*/forecast.csv"), key=lambda f: len(str(f))))
    assert kept.equals(first)
    assert (wider.upper > first.upper).all()

    command(f"{scored} compare=[checkpoint=first] intervals.level=0.95 report=false output_dir=shared")
    command("--config-name shared/config.yaml output_dir=replayed")
    for folder in ("shared", "replayed"):
        assert pd.read_csv(f"{folder}/checkpoint=first/forecast.csv").equals(wider)


@pytest.mark.slow
def test_an_entry_of_a_suite_keeps_its_intervals(run, command):
    run("first", f"{DATA} data.train_years=[1980,2004] intervals.drift=false")
    suite = f"{DATA} suite=hmd suite.origins=[2004] suite.horizon=5 suite.ages=[60,71] report=false"
    entries = "compare=[checkpoint=first,'checkpoint=first intervals.drift=true','lc intervals.drift=false',lc]"
    command([*suite.split(), entries, "output_dir=out"])
    crps = pd.read_csv("out/leaderboard.csv").set_index("model").crps
    assert crps["checkpoint=first"] == crps["lc intervals.drift=false"] != crps["lc"]
    assert crps["checkpoint=first intervals.drift=true"] == crps["lc"]


def figures_of(event):
    return str([(event.step, value.tag, value.simple_value, value.tensor) for value in event.summary.value]).encode()


def shown_by(command, line, later):
    """All that a run prints and writes, with times masked."""
    write_deaths(later)
    printed = command(f"{line} output_dir=out")
    shown = {"printed": (printed.out + printed.err).encode()}
    for file in sorted(file for file in Path("out").rglob("*") if file.is_file()):
        if file.suffix == ".xlsx":
            with zipfile.ZipFile(file) as book:
                shown |= {f"{file}/{name}": book.read(name) for name in book.namelist()}
        elif "tfevents" in file.name:
            events = [Event.FromString(record) for record in RawEventFileLoader(str(file)).Load()]
            shown.setdefault(f"{file.parent}/events", b"")
            shown[f"{file.parent}/events"] += b"".join(sorted(map(figures_of, events)))
        else:
            shown[str(file)] = file.read_bytes()
    shutil.rmtree("out")
    return {
        name: re.sub(rb"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.+Z]*", b"TIME", content) for name, content in shown.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("job", ["valuation=pension", "valuation=pension compare=[lc,trend]"])
def test_the_test_years_change_no_byte_of_a_validation_run(command, monkeypatch, job):
    monkeypatch.setattr("time.perf_counter", lambda: 0.0)
    years = "data.validation_years=[2000,2004] data.test_years=[2005,2009]"
    line = f"{DATA} {years} data.countries=[A] intervals.paths=40 life_expectancy.paths=20 workbook=true {job}"
    line += " valuation.close_ages=[65,71] valuation.quantity.age=65"
    first, second = shown_by(command, line, later=1.0), shown_by(command, line, later=1.5)
    assert {"report.html", "life_expectancy.csv", "valuation.csv"} <= {Path(name).name for name in first}
    assert [name for name in first | second if first.get(name) != second.get(name)] == []


def test_a_validation_run_holds_no_later_year(run):
    run("out", f"{DATA} data.validation_years=[2000,2004] data.test_years=[2005,2009]")
    assert pd.read_csv("out/life_expectancy.csv").query("source == 'observed'").year.max() == 2004


def test_a_fitted_entry_in_python_keeps_its_settings_until_others_are_given():
    data = mortorch.data.simulate().select(countries="simulated_A", ages=(60, 71), years=(1980, 2009))
    train = data.select(years=(1980, 2004))
    fitted = mortorch.fit("lc", train, intervals={"level": 0.8, "drift": False})
    changes = {"intervals": {"level": 0.95}, "jump_off": "observed", "loss": "mse"}
    with pytest.warns(MortorchWarning, match="^loss has no effect on changed"):
        table = mortorch.compare({"kept": fitted, "changed": (fitted, changes)}, data, test_years=(2005, 2009))
    fresh = mortorch.fit("lc", train, intervals={"drift": False}, jump_off="observed")
    assert table.forecasts["kept"].upper.equal(fitted.forecast(5).upper)
    assert table.forecasts["changed"].upper.equal(fresh.forecast(5).upper)


def test_shipped_weights_warn_before_they_are_fine_tuned_on_the_example():
    config = OmegaConf.create({"checkpoint": "pretrained", "fine_tune": True, "imports": [], "data": {"path": None}})
    with pytest.warns(MortorchWarning, match="fine-tuned on the simulated example"):
        model_of(config)


@pytest.mark.slow
def test_the_trials_of_a_search_by_origins_end_with_the_training_years(command):
    write_deaths()
    search = "-m hydra/sweeper=optuna_search hydra.sweeper.n_trials=1 jump_off=choice(fitted,observed)"
    command(f"{search} {DATA} data.origins=[1999] data.test_years=[2005,2009] report=false output_dir=out")
    assert "test" not in json.loads(Path("out/0/metrics.json").read_text())
    assert pd.read_csv("out/0/life_expectancy.csv").query("source == 'observed'").year.max() == 2004
