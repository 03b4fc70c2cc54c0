_target_: mortorch.models.Trend
years: 15 # the slope is fitted to so many last years
