"""The `mortorch` command: the only place that knows Hydra."""
