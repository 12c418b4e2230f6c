"""Choosing probes, exposures and the next mirror shape."""
