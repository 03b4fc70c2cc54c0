_target_: mortorch.dynamics.RandomWalk
drift: true
correlation: population # independent, population or full
