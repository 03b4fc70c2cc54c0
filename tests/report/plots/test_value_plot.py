import pandas as pd

from mortorch import report
from mortorch.report.plots.style import png


def values(ages):
    index = pd.MultiIndex.from_product([["lc", "cbd"], ["A", "B"], ages], names=["model", "population", "age"])
    table = index.to_frame(index=False)
    value = (100 - table["age"]) / 2 + (table["model"] == "cbd")
    return table.assign(value=value, lower=value - 1, upper=value + 1)


def test_many_ages_are_curves_with_a_panel_for_each_population():
    table = values(range(55, 91))
    figure = report.valuations(table)
    assert [axis.get_title() for axis in figure.axes] == ["A", "B"]
    for axis in figure.axes:
        assert len(axis.collections) == len(axis.lines) == 2
        for line in axis.lines:
            rows = table[(table["population"] == axis.get_title()) & (table["model"] == line.get_label())]
            assert line.get_xydata().tolist() == rows[["age", "value"]].to_numpy().tolist()


def test_a_model_that_lacks_a_population_keeps_its_colour_and_its_place_in_the_legend():
    table = values([60, 61, 62]).drop(columns=["lower", "upper"])
    figure = report.valuations(table[(table["model"] == "lc") | (table["population"] == "B")])
    first, second = ({line.get_label(): line.get_color() for line in axis.lines} for axis in figure.axes)
    assert first == second
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["lc", "cbd"]
    assert not figure.get_supxlabel()
    assert png(figure)


def test_one_age_or_none_gives_a_row_for_each_population():
    for table in (values([65]), values([65]).drop(columns="age")):
        (axis,) = report.valuations(table).axes
        assert [label.get_text() for label in axis.get_yticklabels()] == ["A", "B"]
