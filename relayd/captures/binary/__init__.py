"""Readers for NumPy's, MATLAB's and HDF5's files."""
