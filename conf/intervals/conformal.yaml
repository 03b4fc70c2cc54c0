defaults:
  - default
  - _self_

conformal:
  horizon: 10
  origins: 3
  step: 5
  last_years: null # each backtest and the final fit take only so many years, such as 30
