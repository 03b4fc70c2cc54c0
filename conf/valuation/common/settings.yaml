method: paths # or bounds, which plugs in the bounds of the rates
close: false # replace the oldest ages by Kannisto's law, up to 110+
close_if_needed: true # close them anyway if the quantity needs higher ages than the data has
close_ages: [80, 95] # the ages that the law is fitted to
observed: false # value the observed rates, not the forecast
capital: false # the run-off capital and the standard stress of the sum over all populations
capital_level: 0.995 # of the run-off and the one-year capital
one_year: false # also the one-year capital: simulate a year, refit, revalue
one_year_paths: 1000
sensitivity: false # gradients in the forecast rates and the observed deaths
