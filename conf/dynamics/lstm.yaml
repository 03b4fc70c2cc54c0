_target_: mortorch.dynamics.LSTMDynamics
hidden: 8
window: 5
max_epochs: 200
learning_rate: 0.02
correlation: population # independent, population or full
