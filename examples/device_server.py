"""A device server for the bench of hcipy_bench.toml. It needs nothing of fpws.

python device_server.py tcp://127.0.0.1:5555
"""

import sys
import time

import msgpack
import numpy as np
import zmq
from hcipy_system import System

system = System()  # your hardware


def answer(request: dict) -> dict:
    if request["op"] == "hello":
        return {"protocol": 1}
    if request["op"] == "apply":
        if time.time() > request.get("expires_unix_s", np.inf):
            raise ValueError("the command is too old")
        array = request["surface_m"]
        surface_m = np.frombuffer(array["data"], array["dtype"]).reshape(array["shape"])
        system.apply(request["mirror"], surface_m)  # returns once the mirror has settled
        return {}
    if request["op"] == "expose":
        frame = system.expose(request["band"], request["exposure_s"])
        array = {"dtype": frame.dtype.str, "shape": frame.shape, "data": frame.tobytes()}
        return {"frame": array, "exposure_s": request["exposure_s"]}
    raise ValueError(f"unknown op {request['op']}")


socket = zmq.Context().socket(zmq.REP)
socket.bind(sys.argv[1] if sys.argv[1:] else "tcp://127.0.0.1:5555")
print("serving", socket.last_endpoint.decode(), flush=True)
while True:
    message, number = socket.recv(), None
    try:
        request = msgpack.unpackb(message)
        number = request["id"]
        reply = {"ok": True, **answer(request)}
    except Exception as error:  # every request must get its reply
        reply = {"ok": False, "error": str(error)}
    socket.send(msgpack.packb({"id": number, **reply}))
