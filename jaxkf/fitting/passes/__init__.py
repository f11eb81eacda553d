"""Runs of the filter and of the model over the data, compiled once for any number of rows and series."""
