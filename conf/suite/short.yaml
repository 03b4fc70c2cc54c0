# Five years from each of ten origins, which are enough to tell models apart.
defaults:
  - hmd
  - _self_

name: short
origins: [1969, 1974, 1979, 1984, 1989, 1994, 1999, 2004, 2009, 2014]
horizon: 5
lead_bands: [1, 3]
