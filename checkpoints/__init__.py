"""The pretrained ensemble and its model card."""
