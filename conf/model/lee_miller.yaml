_target_: mortorch.models.LeeMiller
first_year: 1950 # null for all years
