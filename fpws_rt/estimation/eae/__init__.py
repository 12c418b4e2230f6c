"""The explicit aberration expansion: one filter over every surface and every actuator."""
