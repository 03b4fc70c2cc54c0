# @package _global_
defaults:
  - override /hydra/launcher: ray

hydra:
  launcher:
    ray:
      init:
        address: null # auto joins a running cluster
        include_dashboard: false
      remote:
        num_cpus: 1
