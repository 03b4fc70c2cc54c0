"""Times the one-year value at risk of a pension against a plain loop of fit, forecast and value.

python benchmarks/one_year_capital.py PATH_TO_HMD --country SWE
"""

import argparse
import time
import warnings

import mortorch
from mortorch import actuarial
from mortorch.data import MortalityData
from mortorch.errors import MortorchWarning
from mortorch.training.refits import NextYears

PENSION = actuarial.Annuity(age=65, interest=0.01, due=True)
HORIZON, PLAIN_PATHS = 46, 20


def plain_seconds(model: str, data: MortalityData) -> float:
    """For one path."""
    years = NextYears.drawn_from(mortorch.fit(model, data).forecast(1), PLAIN_PATHS, 0)
    started = time.process_time()
    for later in years.appended_to(data):
        actuarial.value(PENSION, actuarial.close_old_ages(mortorch.fit(model, later).forecast(HORIZON)))
    return (time.process_time() - started) / PLAIN_PATHS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--country", default="SWE")
    parser.add_argument("--models", nargs="+", default=["lc", "auto"])
    parser.add_argument("--paths", type=int, default=1000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", MortorchWarning)
    data = mortorch.read(given.path, countries=[given.country], sexes=["female", "male"], years=(1970, 2019))
    print(data)
    for model in given.models:
        fitted, started = mortorch.fit(model, data), time.process_time()
        found = actuarial.one_year_capital(PENSION, fitted, given.paths, basis=actuarial.close_old_ages)
        seconds, plain = time.process_time() - started, plain_seconds(model, data) * given.paths
        forecast, share = actuarial.close_old_ages(fitted.forecast(HORIZON)), 1 / found.best_estimate
        print(
            f"{model}: {given.paths} paths in {seconds:.1f} s of CPU time, {plain / seconds:.1f} times as fast as the "
            f"plain loop; {found.not_converged} did not converge\n"
            f"  of the best estimate: one year {found.capital * share:.2%} (standard error "
            f"{found.standard_error * share:.2%}), run-off {actuarial.capital(PENSION, forecast).scr * share:.2%}, "
            f"standard stress {actuarial.stress_capital(PENSION, forecast).capital * share:.2%}"
        )


if __name__ == "__main__":
    main()
