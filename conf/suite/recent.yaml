# Into the pandemic and out of it.
defaults:
  - hmd
  - _self_

name: recent
origins: [2019, 2020, 2021, 2022]
horizon: null # to the end of the data
lead_bands: [1, 2, 3]
