_target_: mortorch.models.LCConv
window: 10
filters: 32
width: 3
embedding: 5 # of country and sex
