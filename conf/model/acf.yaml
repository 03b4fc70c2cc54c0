defaults:
  - li_lee
  - _self_

pooling: equal
