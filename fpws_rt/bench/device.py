"""How a mirror or the camera is reached."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True, eq=False)
class Device:
    driver: str = "zmq"  # "zmq", "package.module:Class", "/file.py:Class" or an entry point
    endpoint: str = ""  # empty where the bench file names no device
    options: dict[str, Any] = field(default_factory=dict)  # for a Python driver
    timeout_s: float = 5.0  # allowed for a reply, beyond any exposure
    settle_s: float = 0.0  # waited after a mirror has acknowledged, or before an exposure
    server_key: Path | None = None  # CURVE: the device server's public key
    client_key: Path | None = None  # CURVE: our secret key
