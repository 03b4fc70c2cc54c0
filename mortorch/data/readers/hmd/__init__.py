"""Reads the text files of the Human Mortality Database."""
