defaults:
  - gpu
  - _self_

devices: 2 # per node
