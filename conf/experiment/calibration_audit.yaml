# @package _global_
# Coverage and width of plain and calibrated intervals, ten years on from 1989, 1999 and 2009.
needs: HMD
data:
  ages: [0, 100]
ensemble:
  size: 2 # the anchored network's default of 12 takes six times as long
study:
  function: mortorch.cli.studies.calibration_audit.audit
  models: [anchored, lc, li_lee]
  last_years: {lc: 30, li_lee: 30} # other models are fitted to all years from first_year on
  origins: [1989, 1999, 2009]
  horizon: 10
  first_year: 1950
  history: 30 # a population needs so many years up to each origin
  paths: 400
