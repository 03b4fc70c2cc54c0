# @package _global_
# The CNN and Lee-Carter rows of Schnürch (2022), Tables 4.2 and 4.3, with the CNN's scores by ensemble size.
defaults:
  - thesis_4_2
  - _self_

compare:
  ACF: null
  FFNN: null
  LSTM: null
  anchored: null
  CNN: model=cnn explain=true
