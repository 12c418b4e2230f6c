"""Optics, estimators and the controller: arrays in, arrays out."""
