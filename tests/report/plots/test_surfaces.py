import pandas as pd
import torch

from mortorch import report
from mortorch.data import Grid, MortalityData
from mortorch.report.pages import charts


def test_a_cell_covers_its_own_ages_and_years_even_beside_an_empty_group():
    grid = Grid(("A_male",), (0, 15, 40, 65), (1990, 1995, 2000), last_age=69, year_step=5)
    exposure = torch.full(grid.shape, 1000.0, dtype=torch.float64)
    deaths = 10 * torch.tensor([1.0, 0, 2, 3], dtype=torch.float64)[:, None].expand(grid.shape)
    (mesh,) = report.lexis(MortalityData(grid, deaths, exposure, exposure > 0)).axes[0].collections
    corners = mesh.get_coordinates()
    assert corners[:, 0, 1].tolist() == [0, 15, 40, 65, 70]
    assert corners[0, :, 0].tolist() == [1990, 1995, 2000, 2005]
    assert mesh.get_array().mask[:, 0].tolist() == [False, True, False, False]


def test_a_map_says_that_it_shows_only_some_populations(example):
    data = example.select(ages=(60, 62), years=(2000, 2002))
    assert report.lexis(data).get_suptitle() == f"6 of {len(data.populations)} populations"


def test_a_map_in_the_browser_has_the_edges_and_labels_of_its_groups():
    table = pd.DataFrame({"age": [0, 15, 40], "year": [1990, 1995, 2005], "effect": 1.0})
    (trace,) = charts.heat_map(table, "year", "age", "effect").traces
    assert (trace["x"], trace["y"]) == ([1990, 1995, 2000, 2005, 2010], [0, 15, 40, 65])
    assert trace["text"][1][1] == "age 15-39 in 1995-1999"
