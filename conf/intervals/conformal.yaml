defaults:
  - default
  - _self_

conformal:
  horizon: 10
  origins: 3
  step: 5
