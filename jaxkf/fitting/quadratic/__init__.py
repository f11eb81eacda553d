"""Least squares in time that is linear in the rows, the series and the curves' detail."""
