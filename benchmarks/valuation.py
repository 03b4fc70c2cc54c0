"""Values 10,000 paths of 32 populations over 50 years, against holding the paths in memory."""

import time

from common import arguments, in_child, peak_gigabytes

import mortorch
from mortorch import actuarial

EUROPE = "AUT BEL CHE DEUTW DNK ESP FIN FRATNP IRL ITA LUX NLD NOR PRT SWE GBR_NP".split()


def main() -> None:
    given = arguments(__doc__)
    if not given.child:
        streamed, held = in_child("streamed"), in_child("held")
        print(f"streamed: 10,000 paths in {streamed[0]:.1f} s and {streamed[1]:.2f} GB")
        print(f"held in memory: 1,000 paths in {held[0]:.1f} s and {held[1]:.2f} GB")
        print(f"{10 * held[0] / streamed[0]:.1f} x the paths per second")
        return
    data = mortorch.read(given.hmd, EUROPE, ages=(40, 90), years=(1960, 2014))
    forecast, annuity = mortorch.fit(mortorch.models.LocallyCoherent(), data).forecast(50), actuarial.Annuity(40, 50)
    start = time.perf_counter()
    if given.child == "streamed":
        actuarial.value_paths(annuity, forecast, 10_000)
    else:
        annuity.evaluate(forecast.sample(1000).diagonal(dim1=2, dim2=3), forecast.grid)
    print(time.perf_counter() - start, peak_gigabytes())


if __name__ == "__main__":
    main()
