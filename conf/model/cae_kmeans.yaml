_target_: mortorch.procedures.KMeansCAE
k: null
max_k: 20
criterion: bic # or validation
validation_years: 10
