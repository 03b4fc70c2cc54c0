"""What a label, a heading or a title says."""
