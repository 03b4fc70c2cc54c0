# @package _global_
# Richman and Wüthrich's tutorial on Swiss rates (their file CHE_mort.csv): fit 1950-1999, test 2000-2016.
needs: Swiss
data:
  ages: [0, 99]
  train_years: [1950, 1999]
  test_years: [2000, 2016]
metric: mse
compare_by: population
compare:
  LC: model=lc_svd
  LSTM: model=lstm trainer.max_epochs=100 trainer.batch_size=128
published:
  LC, CHE_female: {mse: 0.6045e-4}
  LC, CHE_male: {mse: 1.8152e-4}
  LSTM, CHE_female: {mse: 0.2451e-4}
  LSTM, CHE_male: {mse: 1.2093e-4}
