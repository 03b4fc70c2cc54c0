# Your own table with a column cause.
defaults:
  - hmd
  - _self_

name: causes
kind: causes
ages: null # all
first_year: 0
origins: null # up to ten, a horizon apart, that end with the data
horizon: null # as many years as leave three origins, at most five; after given origins, to the end of the data
history: null # half of the years, but from 5 to 10
lead_bands: [1, 3, 6, 11, 16, 26, 36]
