_target_: mortorch.models.Transformer
window: 10
horizon: 10 # years that it predicts at once; forecasts may be longer
width: 16
heads: 2
layers: 1 # over years, and as many across populations
populations_per_example: 128 # a larger panel is sampled in training
