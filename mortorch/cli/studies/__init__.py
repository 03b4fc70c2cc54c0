"""Published tables that take more than a comparison of models."""
