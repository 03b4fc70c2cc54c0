defaults:
  - cae
  - _self_

method: svd
