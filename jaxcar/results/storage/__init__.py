"""A fit as one netCDF file. docs/results.md gives the layout.

Every version that was ever written must keep loading: a change of layout needs a new version and its own reader.
"""
