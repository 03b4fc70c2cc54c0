"""What a run writes beside its forecast."""
