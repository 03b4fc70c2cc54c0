defaults:
  - default
  - _self_

poisson: true
