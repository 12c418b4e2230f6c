"""Drivers for a vendor's SDK. A bench file names them as `driver = "python_driver.py:Mirror"`."""

import vendor_sdk
from numpy.typing import NDArray


class Mirror:
    def __init__(self, device: str) -> None:  # from `options = { device = "..." }`
        self.handle = vendor_sdk.open_mirror(device)

    def apply(self, mirror: str, surface_m: NDArray) -> None:
        self.handle.send_microns(surface_m.ravel() * 1e6)  # returns once it has settled

    def close(self) -> None:  # optional, and it must leave the shape as it is
        self.handle.release()


class Camera:
    def __init__(self, device: str) -> None:
        self.handle = vendor_sdk.open_camera(device)

    def expose(self, band: str, exposure_s: float) -> tuple[NDArray, float]:
        microseconds = int(exposure_s * 1e6)
        return self.handle.snap(microseconds), microseconds / 1e6  # the time really used
