# null is the model's own default.
optimizer: null # a name such as newton or adam, or {_target_:torch.optim.AdamW,_partial_:true}
max_epochs: null
max_iterations: null # of Newton's method
tolerance: null
batch_size: null
learning_rate: null
schedule: null # a name such as constant or one_cycle, or a torch scheduler as _target_ with _partial_
schedule_interval: null # epoch or step
weight_decay: null
gradient_clip_val: null # each member is clipped on its own
gradient_clip_algorithm: norm # or value
early_stopping: null # epochs without a lower loss after which a member stops
validation_share: null # without validation years, a network validates on this share of its examples
accelerator: auto
devices: 1 # a count for each node, GPU numbers such as [1], or auto or -1 for all GPUs
num_nodes: 1
precision: 32-true
deterministic: false # true takes deterministic algorithms only, which matters on a GPU
progress: true
logger: null # a Lightning logger as _target_, or a list or mapping of them
log_every_n_steps: 50
callbacks: null # a list or mapping of Lightning callbacks, each as _target_
save_every: 20.0 # seconds between the states from which a killed run resumes
resume_dir: null # a folder that keeps those states, so that several runs share a trained ensemble
