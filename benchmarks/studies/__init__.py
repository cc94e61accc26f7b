"""The four studies of Melnyk et al. (2016). Run `python -m benchmarks.studies --help`."""
