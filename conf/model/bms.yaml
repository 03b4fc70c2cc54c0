_target_: mortorch.models.BMS
min_years: 20 # the shortest fitting period that may be chosen
first_year: null # the earliest year in which it may start
