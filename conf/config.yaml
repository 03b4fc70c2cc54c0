defaults:
  - _self_
  - data: default
  - loss: default
  - dynamics: rwd
  - dynamics@deviation_dynamics: null
  - dynamics@cohort_dynamics: null
  - constraints: sum
  - ensemble: default
  - intervals: default
  - trainer: default
  - valuation: null
  - adjust: null
  - model: lc
  - suite: null
  - experiment: null
  - search: null
  - launcher: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: default

deviation_dynamics: null # the model's own; choose as in dynamics@deviation_dynamics=rw
cohort_dynamics: null
horizon: null # years to forecast: up to the end of data.test_years, or else 30
jump_off: fitted # or observed
two_window: null # shock parameters from all training years, the rest from this many last ones
reconcile: false # true, regions, causes or sexes: the parts sum to the model's forecast of their whole
valuation: null
adjust: null # base_table or experience: the forecast for your own table or portfolio
suite: null # a fixed benchmark, for model= or compare=
seed: 0
validation: null # so many last training years give no gradient, but the val/loss for early stopping
covariates: null # a CSV table by population and year, for a model or checkpoint that takes covariates
checkpoint: null # forecast from this file, run folder or shipped weights (auto_v2_2019, pretrained); a list of ensembles is merged
update: null # last year's run folder: split the change of its values, and take its settings where you give none
fine_tune: false # train the ensemble of the checkpoint further
grow: null # add this many members to the ensemble of the checkpoint
imports: [] # your modules that define the classes of a checkpoint
output_dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}
overwrite: false
report: true
workbook: false # also write tables.xlsx, with a generational table
explain: false # also attribute a network's forecast to the observed cells, and score its ensemble by size
life_expectancy:
  ages: null # such as [0,65,80]; by default 0 and 65, or else the first age
  paths: null # sampled paths for the intervals; by default 120 to 1000, by the size of the forecast
transform: # of the forecast that is written and valued; scores and checks are those before it
  pool: null # sum over regions, sexes or causes, or as in {nordic:[SWE_male,NOR_male]}
  improvement: null # a scenario: your yearly improvements for the model's, as a number or a table
  long_term_rate: null # the model's improvements pass into this one, such as 0.015, or a table by age
  years: 20 # from the jump-off until they equal the long-term rate
  taper: null # the ages between which the long-term rate falls to 0, such as [85,110]
  scale: null # multiplies the death rates: 0.8, or a table by age, year, sex or population

compare: null # models to score side by side, such as [lc,cnn]
describe: false # print what the data holds, and fit nothing
gather: null # a folder of runs to put in one table, such as that of a sweep
metric: mdape # ranks a comparison, and is what a sweeper minimises
compare_by: null # also rank within each population, age, year, lead, age_band or origin
baseline: null # the entry against which skill is measured; by default trend
stored: null # rank a suite's entries among the results that ship; by default true, but not for suite=hmd
published: null # figures to print beside those of a comparison
needs: null # the data without which an experiment cannot run
study: null # the function behind an experiment that is more than a comparison

hydra:
  output_subdir: null
  callbacks:
    remember_sweep:
      _target_: mortorch.cli.jobs.interruption.RememberSweep
  job:
    chdir: false
  run:
    dir: . # Hydra would create output_dir at once, and leave it empty after a mistake
  sweep:
    dir: ${expanduser:${output_dir}}
    subdir: ${hydra.job.num}
