defaults:
  - rwd
  - _self_

drift: false
