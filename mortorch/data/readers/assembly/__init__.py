"""From the cells that the readers found to deaths and exposures on one grid."""
