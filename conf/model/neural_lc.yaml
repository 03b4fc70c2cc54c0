_target_: mortorch.models.NeuralLeeCarter
hidden: [8] # units of each hidden layer; [] gives Lee-Carter
embedding: 5
