"""From the command line and config files to the library's objects."""
