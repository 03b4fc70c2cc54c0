# Applies the forecast's improvements to your own table of death probabilities.
to: base_table
path: ??? # with the columns age and qx, with or without sex; or age, female and male
year: ??? # the calendar year for which the table holds
measure_from: null # trend leaves a shock in that year out; year keeps it; null is year, with a warning of a shock
# These say how to read the file, like their namesakes under data.
unit: null
decimal: null
encoding: null
