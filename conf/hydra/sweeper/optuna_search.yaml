defaults:
  - _self_
  - sampler: null # random, in place of TPE

_target_: hydra_plugins.mortorch.OptunaSearch
_recursive_: false
sampler: # any sampler of Optuna, with its arguments; null is its own default
  _target_: optuna.samplers.TPESampler
  seed: null
  n_startup_trials: null
  n_ei_candidates: null
  multivariate: null
direction: minimize
n_trials: 20 # in all, with those of an earlier start
n_jobs: 2 # trials that go to the launcher at once
max_failure_rate: 0.0 # the share of those that may fail
storage: null # a database for the study, such as sqlite:///search.db; by default it is a file in output_dir
study_name: null
params: null # the search space, in the notation of Hydra's sweeps
custom_search_space: null # the path of a function of the config and a trial, which suggests further settings
