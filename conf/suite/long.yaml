# Up to fifty years, as far as 2019.
defaults:
  - hmd
  - _self_

name: long
first_year: 1850 # flow learns from all of it; most models do better with data.last_years=50
origins: [1969, 1979, 1989, 1999]
horizon: 50
history: 30
last_year: 2019
