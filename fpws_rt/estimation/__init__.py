"""Learning the field, the optics and the sky from frames."""
