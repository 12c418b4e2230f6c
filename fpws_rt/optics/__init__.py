"""The light path from the pupil to the camera, with adjoints."""
