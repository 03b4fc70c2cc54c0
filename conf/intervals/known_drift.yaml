defaults:
  - default
  - _self_

drift: false
