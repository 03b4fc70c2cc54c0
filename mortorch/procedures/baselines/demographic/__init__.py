"""The demographers' models that project principal components."""
