"""Why this year's value differs from last year's."""
