"""One network and its data, for a loop of one's own or a `lightning.Trainer`."""
