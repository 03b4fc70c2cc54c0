"""A report in headless Chromium, without a network."""

from dataclasses import replace

import pandas as pd
import pytest

ODD_NAME = "</script><b>x</b><img src=x onerror=alert(1)>_male"
RATE_CHART = (
    "[...document.querySelectorAll('#explorer .charts > div')]"
    ".find((chart) => chart.textContent.includes('Death rate'))"
)


@pytest.mark.slow
def test_the_controls_show_each_models_rates(command, small, tmp_path, open_report):
    names = (*small.populations[:3], ODD_NAME)
    replace(small, grid=replace(small.grid, populations=names)).to_frame().to_csv(tmp_path / "odd.csv", index=False)
    command("data.path=odd.csv compare=[lc,cbd] data.test_years=[2005,2009] report=true output_dir=out")
    page = open_report(tmp_path / "out/report.html")
    page.select_option("#population", label=ODD_NAME)
    page.select_option("#age", label="70")
    page.get_by_text("Death rate at age 70").wait_for()
    traces = page.evaluate(f"{RATE_CHART}.data.map((trace) => [trace.name ?? 'band', trace.y])")
    for model in ("lc", "cbd"):
        written = pd.read_csv(tmp_path / f"out/{model}/forecast.csv").query("population == @ODD_NAME and age == 70")
        assert dict(traces)[model] == pytest.approx((1000 * written.rate).tolist(), rel=1.1e-3)
    assert dict(traces)["observed"] == pytest.approx((1000 * small.rates[3, 10]).tolist(), rel=1.1e-3)
    page.uncheck("#bands")
    assert len(traces) - page.evaluate(f"{RATE_CHART}.data.length") == 2
    assert ODD_NAME in page.locator(".ytick").all_text_contents()

    page.get_by_role("link", name="lc").click()
    page.get_by_text("Period index and its projection").wait_for(timeout=120_000)
    page.wait_for_selector("#undrawn", state="detached", timeout=120_000)
    assert ODD_NAME in page.inner_text("h1") + page.inner_text("dl")
    assert page.locator("b, img").count() == 0
