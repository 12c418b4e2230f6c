"""A stand-in for a vendor's SDK, over the optics of hcipy_system.py.

The camera and the mirror are opened in different processes. A file, whose path is the `device`,
stands in for the light that joins them.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray


class MirrorHandle:
    def __init__(self, device: str) -> None:
        self.file = Path(device).open("wb", buffering=0)  # noqa: SIM115

    def send_microns(self, heights: NDArray) -> None:
        self.file.seek(0)
        self.file.write(heights.tobytes())

    def release(self) -> None:
        self.file.close()


class CameraHandle:
    def __init__(self, device: str) -> None:
        from hcipy_system import System

        self.device, self.system = device, System()

    def snap(self, microseconds: int) -> NDArray:
        if (heights := np.fromfile(self.device)).size:
            self.system.apply("dm", heights / 1e6)
        return self.system.expose("red", microseconds / 1e6)


open_mirror, open_camera = MirrorHandle, CameraHandle
