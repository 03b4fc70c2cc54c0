hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 50
    n_jobs: 1
    sampler:
      seed: 0 # so that the search can be repeated
# These two save time, and give other intervals than a final run has.
ensemble:
  size: 2
intervals:
  noise: false
trainer:
  schedule: constant
report: false
