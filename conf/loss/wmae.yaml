defaults:
  - mae
  - _self_

age_weighted: true
