defaults:
  - lc
  - _self_

method: svd
