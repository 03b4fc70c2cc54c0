# @package _global_
# The six models of Schnürch (2022), chapter 4: 54 populations, ages 60-89, fit to 2006, test 2007-2016.
# The experiments of his tables build on this, and add the published figures.
defaults:
  - /data/sets@data: evaluation_54
  - _self_

needs: HMD
data:
  ages: [0, 100]
  test_years: [2007, 2016]
  test_ages: [60, 89]
compare:
  LC10: model=lc data.last_years=10 data.ages=[60,89] data.countries=${data.test_countries}
  LC20: model=lc data.last_years=20 data.ages=[60,89] data.countries=${data.test_countries}
  ACF: model=acf model.groups=subregion data.last_years=20 data.ages=[60,89] data.countries=${data.test_countries}
  FFNN: model=ffnn data.ages=[60,89]
  # His rate is constant too. It is 0.001, for far smaller batches.
  LSTM: model=lstm data.ages=[60,89] trainer.schedule=constant trainer.learning_rate=0.0035
  CNN: model=cnn
