"""Any nn.Module that decodes period indices, fitted and projected as a factor model."""
