"""The bench file and the calibration files that it names."""
