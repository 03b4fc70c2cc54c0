_target_: mortorch.procedures.LikelihoodRatioCAE
linkage: average # or single, complete
levels: [5e-2, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12]
criterion: bic # or validation
validation_years: 10
