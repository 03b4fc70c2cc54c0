_target_: mortorch.selection.KMeansCAE
k: null
max_k: 20
criterion: bic # or validation
validation_years: 10
