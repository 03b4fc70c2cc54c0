_target_: mortorch.models.Boosted
other_populations: true # features from the gaps to the other populations, and from their slopes
horizon: 15 # the longest lead in training, in years; forecasts may be longer
trees: 150 # at most; little data gets one for 500 examples, or 40
learning_rate: 0.1
rows: 200000 # the most examples to train on
