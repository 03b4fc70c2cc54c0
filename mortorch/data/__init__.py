"""MortalityData, its readers and the simulated example."""

from mortorch.data.description import describe
from mortorch.data.grid import Grid
from mortorch.data.mortality_data import MortalityData
from mortorch.data.readers import read
from mortorch.data.readers.stmf.reader import read_weekly
from mortorch.data.reading import Reading
from mortorch.data.simulated import simulate
from mortorch.data.weekly import WeeklyDeaths, extend
from mortorch.data.weights import cell_weights

# `MortalityData.from_frame` needs the readers, which build MortalityData. An import inside that method would close
# the cycle too, and only hide it. So the package, which stands above both, hands the reader to the class.
MortalityData.table_reader = staticmethod(read)

__all__ = [
    "Grid",
    "MortalityData",
    "Reading",
    "WeeklyDeaths",
    "cell_weights",
    "describe",
    "extend",
    "read",
    "read_weekly",
    "simulate",
]
