import json

import numpy as np
import pandas as pd
import pytest

RUN = "data.ages=[60,69] data.countries=[simulated_A] data.train_years=[1995,2009] data.test_years=[2010,2011]"
NETWORK = "ensemble.size=3 trainer.max_epochs=1 intervals.noise=false"


def test_a_run_writes_and_shows_what_drives_its_forecast(command, tmp_path):
    command(f"model=custom {NETWORK} {RUN} explain=true output_dir=run")
    summary, cells, sizes, forecast = (
        pd.read_csv(tmp_path / "run" / f"{name}.csv")
        for name in ("attribution_summary", "attribution_by_cell", "scores_by_ensemble_size", "forecast")
    )
    assert summary["at_data"].item() == pytest.approx(np.log(forecast.query("year == 2011")["rate"]).mean(), abs=1e-5)
    assert cells["attribution"].sum() == pytest.approx(summary["change"].item(), rel=2e-3)
    assert cells["year"].max() == 2009
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert sizes["mdape"].iloc[-1] == pytest.approx(metrics["test"]["mdape"], rel=1e-4)
    page = (tmp_path / "run/report.html").read_text()
    assert all(words in page for words in ('"heatmap"', "Which populations drive", "Scores by ensemble size"))


@pytest.mark.parametrize(
    ("model", "reason", "written"),
    [("lc", "not made of networks", []), (f"ffnn {NETWORK}", "reads no observed rate", ["scores_by_ensemble_size"])],
)
def test_a_model_without_attributions_says_why(command, tmp_path, model, reason, written):
    command(f"model={model} {RUN} explain=true report=false output_dir=run")
    notes = json.loads((tmp_path / "run/metrics.json").read_text())["warnings"]
    assert len([note for note in notes if "explain" in note and reason in note]) == 1
    files = [file.stem for file in (tmp_path / "run").iterdir()]
    assert [name for name in files if name.startswith(("attribution", "scores_by_ensemble"))] == written
