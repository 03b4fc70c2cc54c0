# @package _global_
# Schnürch (2022), Table 4.5: ages 2-98, without Iceland. The published widths of the FFNN and the LSTM are far above 1.
needs: HMD
data:
  ages: [0, 100]
  test_years: [2007, 2016]
  test_ages: [2, 98]
  test_countries: [AUS, AUT, BLR, CAN, CZE, DNK, DEUTE, GBRTENW, EST, FRATNP, HUN, ISR, JPN, LVA, LTU,
    NLD, GBR_NIR, POL, GBR_SCO, SVK, SVN, ESP, SWE, CHE, USA, DEUTW]
compare:
  LC10: model=lc data.last_years=10 data.ages=[2,98] data.countries=${data.test_countries}
  LC20: model=lc data.last_years=20 data.ages=[2,98] data.countries=${data.test_countries}
  ACF: model=acf model.groups=subregion data.last_years=20 data.ages=[2,98] data.countries=${data.test_countries}
  FFNN: model=ffnn trainer.max_epochs=10
  LSTM: model=lstm trainer.max_epochs=6 trainer.schedule=constant trainer.learning_rate=0.0035
  CNN: model=cnn
  anchored: model=anchored
published:
  LC10: {mse: 2.4e-4, mae: 4.0e-3, mdape: 0.101, deviance: 12.3, picp: 0.509, mpiw: 0.0079}
  LC20: {mse: 1.8e-4, mae: 4.1e-3, mdape: 0.103, deviance: 16.5, picp: 0.501, mpiw: 0.0064}
  ACF: {mse: 1.8e-4, mae: 4.3e-3, mdape: 0.116, deviance: 17.2, picp: 0.572, mpiw: 0.0087}
  FFNN: {mse: 1.3e-4, mae: 3.1e-3, mdape: 0.113, deviance: 34.1, picp: 0.964}
  LSTM: {mse: 1.4e-4, mae: 3.6e-3, mdape: 0.095, deviance: 13.2, picp: 0.453}
  CNN: {mse: 1.2e-4, mae: 3.0e-3, mdape: 0.088, deviance: 17.4, picp: 0.972, mpiw: 0.2662}
