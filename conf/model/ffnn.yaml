_target_: mortorch.models.FFNN
hidden: [64, 64]
activation: relu # or tanh
output: sigmoid # or relu for raw rates, log for log rates
age_embedding: 5 # 0 treats age as a number
country_embedding: 3
sex_embedding: 2
skip: true
dropout: 0.05
batch_norm: false
scaling: standard # or minmax, none
