# @package _global_
# Lee-Carter and a small CNN ensemble, scored on ten years that neither has seen.
data:
  ages: [0, 100]
  test_years: [2010, 2019]
  test_ages: [60, 89]
compare:
  lc: model=lc data.last_years=30
  cnn: model=cnn ensemble.size=8 trainer.max_epochs=200
