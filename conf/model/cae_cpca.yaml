defaults:
  - cae
  - _self_

method: cpca
