"""What the files of statistical offices mean, such as those of Eurostat, the UN and Statistics Canada."""
