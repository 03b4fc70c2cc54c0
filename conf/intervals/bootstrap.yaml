defaults:
  - default
  - _self_

bootstrap: semiparametric
poisson: true
