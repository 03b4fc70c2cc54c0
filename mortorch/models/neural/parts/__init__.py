"""What networks are built from: batches of windows, scalings, embeddings and stacked layers."""
