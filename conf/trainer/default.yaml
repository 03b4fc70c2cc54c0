# null is the model's own default.
optimizer: null # factor models: newton, adam, lbfgs; networks: adam, rmsprop
max_epochs: null
max_iterations: null # of Newton's method
tolerance: null
batch_size: null
learning_rate: null
schedule: null # constant or one_cycle
early_stopping: null # epochs without a lower loss after which a member stops
accelerator: auto
devices: 1
num_nodes: 1
precision: 32-true
progress: true
save_every: 20.0 # seconds between the states from which a killed run resumes
resume_dir: null # a folder that keeps those states, so that several runs share a trained ensemble
