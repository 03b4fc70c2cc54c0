"""From a path to raw tables: archives, encodings, separators and binary formats."""
