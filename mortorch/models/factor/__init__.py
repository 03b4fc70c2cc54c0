"""Classical models as sums of reusable terms."""
