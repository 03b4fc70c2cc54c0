"""The kinds of job that the command runs."""
