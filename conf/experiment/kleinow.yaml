# @package _global_
# Kleinow (2015), Tables 1-3.
defaults:
  - /data/sets@data: ten
  - _self_

needs: HMD
data:
  train_years: [1948, 2007]
study:
  function: mortorch.cli.studies.common_age_effect.kleinow
  age_ranges: [[18, 52], [53, 87]]
published:
  18-52:
    individual p=1: {mse_x1000: 14.157, bic: -79953}
    individual p=2: {mse_x1000: 10.285, bic: -77209}
    individual p=3: {bic: -72489}
    CAE p=1: {mse_x1000: 16.061, bic: -80438}
    CAE p=2: {mse_x1000: 11.758, bic: -80669}
    CAE p=3: {bic: -79601}
    Li-Lee equal: {mse_x1000: 12.948, bic: -80883}
    Li-Lee exposure: {bic: -79921}
  53-87:
    individual p=1: {mse_x1000: 2.139, bic: -119639}
    individual p=2: {mse_x1000: 1.592, bic: -116388}
    individual p=3: {bic: -111213}
    CAE p=1: {mse_x1000: 2.556, bic: -119037}
    CAE p=2: {mse_x1000: 1.822, bic: -119828}
    CAE p=3: {bic: -117670}
    Li-Lee equal: {mse_x1000: 2.104, bic: -119037}
    Li-Lee exposure: {bic: -118816}
