defaults:
  - bootstrap
  - _self_

bootstrap: residual
