# @package _global_
defaults:
  - override /dynamics: var_enet

model:
  _target_: mortorch.procedures.locally_coherent
  groups: country # or ward, region, sex, or lists such as [[AUT,CHE],[SWE]]
  k: 8 # the number of Ward clusters
  switches: [] # such as [{population:FRATNP_female,year:2030,to:BEL_female}]
