defaults:
  - mse
  - _self_

age_weighted: true
