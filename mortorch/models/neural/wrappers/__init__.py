"""Makes a model of a user's plain nn.Module."""
