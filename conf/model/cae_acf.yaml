_target_: mortorch.procedures.DivisiveACF
result: cae # or acf
thresholds: [0.5, 0.6, 0.7, 0.8, 0.9]
improvements: [1.0, 1.1, 1.2, 1.3, 1.4]
criterion: bic # or validation
validation_years: 10
