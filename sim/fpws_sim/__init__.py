"""A simulated bench behind the device protocol."""
