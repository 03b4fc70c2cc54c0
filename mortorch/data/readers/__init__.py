"""The readers of mortality data."""

from mortorch.data.readers.reader import read as read
