# The DEEP network of Richman and Wüthrich (2021): the FFNN with their settings.
_target_: mortorch.models.Deep
hidden: [128, 128, 128, 128, 128]
activation: relu
output: log
age_embedding: 5
country_embedding: 5
sex_embedding: 5
dropout: 0.05
batch_norm: true
