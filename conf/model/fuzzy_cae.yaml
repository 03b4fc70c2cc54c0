_target_: mortorch.procedures.fuzzy_cae
k: 2 # null chooses k
identification: nnvm # or imi
prototypes: null
max_k: 8
criterion: bic # or validation
validation_years: 10
