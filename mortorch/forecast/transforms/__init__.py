"""The mathematics of the methods by which a `Forecast` is steered and summed."""
