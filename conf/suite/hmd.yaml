# Four decades that do not overlap, for all populations of the HMD that have enough history.
name: hmd
countries: null # all that do not overlap
ages: [0, 100]
first_year: 1950
origins: [1979, 1989, 1999, 2009]
horizon: 10
history: 20
last_year: null # no later year is scored
lead_bands: [1, 6, 11, 16, 26, 36] # the first lead of each band
kind: nations
metric: crps
model: null # the import path of a model or nn.Module of your own
export: false # write the training sets for other tools, and fit nothing
