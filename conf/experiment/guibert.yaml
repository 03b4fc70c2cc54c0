# @package _global_
# Guibert et al. (2020): Tables 1 and 2, the dispersion curves and the index against the switching year.
needs: HMD
data:
  countries: [AUT, BEL, CHE, DEUTW, DNK, ESP, FIN, FRATNP, IRL, ITA, LUX, NLD, NOR, PRT, SWE, GBR_NP]
  ages: [45, 90]
  train_years: [1960, 2014]
study:
  function: mortorch.cli.studies.local_coherence.guibert
  paths: 10000
  dispersion_ages: [70, 85]
published:
  LC: {provision: 67513, value_at_risk: 68059, scr: 547}
  Li-Lee: {provision: 67577, value_at_risk: 69591, scr: 2014}
  by country: {provision: 67675, value_at_risk: 68999, scr: 1323}
  8 Ward clusters: {provision: 67485, value_at_risk: 68954, scr: 1469}
