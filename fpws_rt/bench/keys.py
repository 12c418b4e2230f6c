"""Checks on which keys of a table go together, and the keys that all devices share."""

import re
from collections.abc import Iterable

from fpws_rt.bench.device import Device
from fpws_rt.bench.files import Files
from fpws_rt.bench.schema import DeviceKeys
from fpws_rt.bench.tables import Table, quoted
from fpws_rt.errors import BenchError

ENDPOINT = re.compile(r"tcp://(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_.-]+):([0-9]{1,5})|ipc://.+")
DRIVER = re.compile(r"[\w.-]+|([\w.]+|.+\.py):[\w.]+")
MAX_IPC_PATH_BYTES = 107


def require(key: str, table: Table, names: Iterable[str], reason: str) -> None:
    for name in names:
        if getattr(table, name) is None:
            raise BenchError(f"{key}.{name}: is required {reason}")


def forbid(key: str, table: Table, names: Iterable[str], reason: str) -> None:
    """A key that would be ignored is an error: its owner believes that it does something."""
    for name in names:
        if name in table.model_fields_set:
            raise BenchError(f"{key}.{name}: has no meaning {reason}")


def build_device(key: str, table: DeviceKeys, files: Files) -> Device:
    driver = "zmq" if table.driver.strip().lower() == "zmq" else table.driver
    if not DRIVER.fullmatch(driver):
        raise BenchError(
            f"{key}.driver: {quoted(driver)} is not 'zmq', 'package.module:Class', "
            "'file.py:Class' or an entry point's name"
        )
    source, _, name = driver.rpartition(":")
    if source.endswith(".py"):
        driver = f"{files.locate(source)}:{name}"
    if driver == "zmq":
        if "driver" in table.model_fields_set:
            require(key, table, ["endpoint"], "with driver = 'zmq'")
        forbid(key, table, ["options"], "with driver = 'zmq'")
        if table.endpoint is not None:
            _check_endpoint(f"{key}.endpoint", table.endpoint)
    if table.client_key is not None:
        require(key, table, ["server_key"], "beside client_key")
    return Device(
        driver=driver,
        endpoint=table.endpoint or "",
        options=dict(table.options),
        timeout_s=table.timeout_s,
        settle_s=table.settle_s,
        # Keys stay out of `files.found`, so that no run folder ever holds a copy of a secret.
        server_key=files.locate(table.server_key) if table.server_key else None,
        client_key=files.locate(table.client_key) if table.client_key else None,
    )


def _check_endpoint(key: str, endpoint: str) -> None:
    match = ENDPOINT.fullmatch(endpoint)
    if not match or (match[2] and not 0 < int(match[2]) < 2**16):
        raise BenchError(f"{key}: {quoted(endpoint)} is not like 'tcp://HOST:PORT' or 'ipc://PATH'")
    if not match[2] and len(endpoint.removeprefix("ipc://").encode()) > MAX_IPC_PATH_BYTES:
        raise BenchError(f"{key}: an ipc path holds at most {MAX_IPC_PATH_BYTES} bytes")
