"""Losses, solvers, bagging, fitted models and checkpoints.

- The way in: `fit`, which hands a model to `factor`, to `neural` or to the model's own `procedure`.
- Settings: `options`, `idle_settings`, `module_settings` and `validation`.
- What is minimised, and how: `losses`, `torch_loss` and `optimisation`.
- Predictors: `fitted` is their base class. `fitted_tensors`, `wrapping`, `module_watch`, `jump_off` and `empty_cells`
  hold what several of them share. `reuse` gives one other settings, `refits` another year, and `storage` saves it.
- The machine and its logs: `hardware`, `numerics`, `lightning`, `progress` and `event_file`.
"""
