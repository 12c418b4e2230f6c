"""The camera and the mirrors, behind the device protocol or a Python class."""

from fpws_services.devices.hardware import Devices, connect

__all__ = ["Devices", "connect"]
