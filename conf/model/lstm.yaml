_target_: mortorch.models.LSTM
hidden: [10]
activation: relu # or tanh
output: log # or sigmoid for raw rates
neighbours: 2
age_embedding: 10
country_embedding: 5
sex_embedding: 2
window: 10
scaling: standard # or minmax
