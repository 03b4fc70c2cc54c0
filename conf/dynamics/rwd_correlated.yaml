defaults:
  - rwd
  - _self_

correlation: full
