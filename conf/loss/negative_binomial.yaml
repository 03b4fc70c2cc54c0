_target_: mortorch.training.losses.NegativeBinomial
dispersion: 1000.0
estimate: true
