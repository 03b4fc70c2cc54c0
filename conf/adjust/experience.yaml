# Scales the forecast to the deaths and exposures of a portfolio or a region, as far as they are credible.
to: experience
path: ???
spread: 0.25 # how far the factor may be from 1, as a standard deviation; 0 gives no credibility, and inf full
years: null # [first,last] of the portfolio's years to use
# The rest choose from the file and say how to read it, like their namesakes under data.
countries: null
sexes: null
ages: null
columns: null
quantity: null
unit: null
sex_codes: null
sex: null
open_age: null
decimal: null
encoding: null
