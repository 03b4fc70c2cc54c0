"""Bootstrap refits against pystmomo, CAE against gnm, and CAE's growth in the number of populations."""

import time

import pystmomo
import rivals
import torch
from common import arguments, best_time, in_child, peak_gigabytes, tensor_gigabytes
from poisson_solver import log_likelihood, solver

import mortorch
from mortorch.models import CAE, LeeCarter

TEN = ["AUS", "AUT", "CAN", "CHE", "DNK", "FRATNP", "GBR_NP", "NZL_NP", "SWE", "USA"]


def refits(data: mortorch.MortalityData) -> float:
    fitted = mortorch.fit(LeeCarter(), data)
    start = time.perf_counter()
    replicates = fitted.replicates(mortorch.Intervals(bootstrap="semiparametric", replicates=1000), seed=0)
    assert replicates.failed == 0
    return (time.perf_counter() - start) / 1000


def copies(data: mortorch.MortalityData, count: int) -> mortorch.MortalityData:
    deaths = torch.poisson(data.deaths.repeat(count, 1, 1), torch.Generator().manual_seed(0))
    names = [str(number) for number in range(len(deaths))]
    return mortorch.MortalityData.from_arrays(deaths, data.exposure.repeat(count, 1, 1), names, data.ages, data.years)


def main() -> None:
    given = arguments(__doc__)
    england = mortorch.read(given.hmd, "GBRTENW", "male", (0, 100), (1961, 2011))
    ten = mortorch.read(given.hmd, TEN, "male", (53, 87), (1948, 1987))
    if given.child == "bootstrap":
        print(refits(england), peak_gigabytes())
        return
    if given.child:
        solver(CAE(), ten)
        data = copies(ten, int(given.child))
        print(best_time(lambda: solver(CAE(), data)), tensor_gigabytes(lambda: solver(CAE(), data)))
        return
    ours, memory = in_child("bootstrap")
    rival = rivals.pystmomo_lee_carter(england)
    theirs = (
        min(
            best_time(lambda jobs=jobs: pystmomo.semiparametric_bootstrap(rival, 50, seed=0, n_jobs=jobs), 1)
            for jobs in (1, 2)
        )
        / 50
    )
    print(f"a refit: {ours * 1e3:.2f} ms, pystmomo {theirs * 1e3:.1f} ms: {theirs / ours:.0f} x; in {memory:.2f} GB")
    ours, (theirs, likelihood) = best_time(lambda: solver(CAE(), ten), 20), rivals.gnm(ten, "px + Mult(x, pt)", 1)
    print(f"CAE: {ours * 1e3:.1f} ms, gnm {theirs:.1f} s: {theirs / ours:.0f} x")
    print(f"log-likelihoods: {log_likelihood(solver(CAE(), ten), ten):.2f} and {likelihood:.2f}")
    few, many = in_child(20), in_child(200)
    print(f"2000 against 200 populations: {many[0] / few[0]:.1f} x the time, {many[1] / few[1]:.1f} x the memory")


if __name__ == "__main__":
    main()
