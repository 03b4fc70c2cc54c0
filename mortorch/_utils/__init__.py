"""Small tools that know nothing of mortality."""
