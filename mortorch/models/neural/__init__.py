"""Networks whose ensemble members are stacked on a leading axis."""
