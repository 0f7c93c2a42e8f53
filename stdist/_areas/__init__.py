"""Spatial autoregression on areal data."""
