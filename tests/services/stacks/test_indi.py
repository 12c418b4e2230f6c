"""Through a real indiserver: INDI's own simulators, and a device that has MagAO-X's properties."""

import shutil
import socket
import time
from contextlib import closing

import pytest

from bench_tables import second_band
from fpws_services.devices.hardware import CameraDevice
from fpws_services.devices.stacks.indi_client import Client
from fpws_services.devices.stacks.streams import Waiter
from fpws_services.errors import DeviceError
from fpws_services.relays.indiserver import private_indiserver, python_driver
from fpws_services.transport.link import Patience
from stack_rig import PATIENCE_S, REFUSING_S, SlowCamera, camera_of, keys, repeating

pytestmark = pytest.mark.skipif(not shutil.which("indiserver"), reason="needs Debian's indi-bin")

CCD, WHEEL = "CCD Simulator", "Filter Simulator"
# It echoes a target at once, and only later has the exposure, in whole milliseconds.
MAGAOX = """
import time
from fpws_services.relays.indi_device import IndiDevice

device = IndiDevice("camsci", {
    "exptime": {"current": 0.02, "target": 0.02},
    "filterName": {"open": "On", "Halpha": "Off", "z": "Off"},
    "shutter": {"toggle": "Off"},
})

def on_request(name, values):
    if name == "exptime" and values["target"] > 1:
        return device.tell(name, "Alert", "too long for this camera")
    if name == "exptime":
        device.tell(name, "Idle", target=values["target"])
        values = {"current": round(values["target"], 3)}
    else:
        device.tell(name, "Busy")
    time.sleep(0.05)
    device.tell(name, "Idle", **values)

device.serve(on_request)
"""


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    folder = tmp_path_factory.mktemp("indi")
    drivers = [python_driver(folder / "magaox", "-c", MAGAOX)]
    with private_indiserver(
        [*drivers, "indi_simulator_ccd", "indi_simulator_wheel"], folder
    ) as port:
        yield port


@pytest.fixture(scope="module")
def operator(port):
    """Another client, which gives INDI's camera a small window."""
    with closing(Client("127.0.0.1", port, Waiter(PATIENCE_S, Patience()))) as client:
        for device, name in (CCD, "CCD_FRAME"), (WHEEL, "FILTER_SLOT"), ("camsci", "shutter"):
            client.find(device, name)
        client.send(CCD, "CCD_FRAME", {"WIDTH": 40, "HEIGHT": 32})
        awaits(client, CCD, "CCD_FRAME", "WIDTH", 40)
        yield client


def awaits(client, device, name, element, value):
    client.until(lambda: client.find(device, name).values[element] == value or None, name, device)


def test_indis_own_camera_and_wheel(tiny_with, port, operator):
    wheel = {"device": WHEEL, "positions": {"635nm": 1, "red": 2}}
    device = keys("indi", port=port, device=CCD, filter=wheel)
    with camera_of(tiny_with(second_band(), camera=device | {"shape": [32, 40]})) as expose:
        exposure = expose("red", 0.05)
    assert exposure.raw.shape == (32, 40) and exposure.raw.std() > 0
    assert exposure.exposure_s == pytest.approx(0.05)
    awaits(operator, WHEEL, "FILTER_SLOT", "FILTER_SLOT_VALUE", 2)


def test_another_clients_frame_is_not_taken_for_ours(tiny_with, port, operator):
    bench = tiny_with(camera=keys("indi", port=port, device=CCD) | {"shape": [32, 40]})
    with camera_of(bench) as expose:
        operator.send(CCD, "CCD_EXPOSURE", {"CCD_EXPOSURE_VALUE": 0.5})
        operator.until(lambda: operator.find(CCD, "CCD_EXPOSURE").state == "Busy" or None, "", CCD)
        time.sleep(0.2)  # for the same news to reach our own client
        assert expose("635nm", 0.02).exposure_s == pytest.approx(0.02)


def beside_a_stream(tiny_with, folder, port):
    exposure = {"property": "exptime", "element": "target", "readback": "current", "unit": "s"}
    wheel = {"property": "filterName", "positions": {"635nm": "z", "red": "Halpha"}}
    indi = {
        "port": port,
        "exposure": {"device": "camsci", **exposure},
        "filter": {"device": "camsci", **wheel},
        "shutter": {"device": "camsci", "property": "shutter", "open": "Off", "closed": "On"},
    }
    return tiny_with(
        second_band(), camera=keys("imagestreamio", folder=str(folder), stream="cam", indi=indi)
    )


def test_a_standard_cameras_shutter_is_its_frame_type(tiny_with, port, operator):
    kinds = {"open": "FRAME_LIGHT", "closed": "FRAME_DARK"}
    shutter = {"device": CCD, "property": "CCD_FRAME_TYPE", **kinds}
    bench = tiny_with(
        camera=keys("indi", port=port, device=CCD, shutter=shutter) | {"shape": [32, 40]}
    )
    with closing(CameraDevice(bench.camera.device, bench=bench)) as camera:
        camera.hello()
        for is_open, kind in (False, "FRAME_DARK"), (True, "FRAME_LIGHT"):
            camera.beam().shutter(is_open)
            awaits(operator, CCD, "CCD_FRAME_TYPE", kind, "On")


def test_the_exposure_and_the_wheel_beside_a_stream(
    tiny_with, tmp_path, port, operator, monkeypatch
):
    monkeypatch.setattr("fpws_services.devices.stacks.indi.UNCHANGED_S", REFUSING_S)
    bench = beside_a_stream(tiny_with, tmp_path, port)
    with repeating(SlowCamera(tmp_path).step), camera_of(bench) as expose:
        for asked_s, used_s in (0.0312, 0.031), (0.0312, 0.031), (0.0314, 0.031), (0.032, 0.032):
            assert expose("red", asked_s).exposure_s == used_s
        awaits(operator, "camsci", "filterName", "Halpha", "On")
        with pytest.raises(DeviceError, match=r"refused 2.0 \(too long for this camera\)"):
            expose("red", 2.0)


def test_the_shutter_beside_a_stream(tiny_with, tmp_path, port, operator):
    bench = beside_a_stream(tiny_with, tmp_path, port)
    camera = CameraDevice(bench.camera.device, bench=bench)
    with repeating(SlowCamera(tmp_path).step), closing(camera):
        camera.hello()
        for is_open, shown in (False, "On"), (True, "Off"):
            camera.beam().shutter(is_open)
            awaits(operator, "camsci", "shutter", "toggle", shown)
        assert camera.beam().mask is None


def test_faults_are_named(tiny_with, port, operator):
    def fault(**options):
        with pytest.raises(DeviceError) as raised:
            camera_of(tiny_with(camera=keys("indi", **options))).__enter__()
        return str(raised.value)

    assert "frames of [32, 40], but camera.shape is [32, 32]" in fault(port=port, device=CCD)
    assert "has no device 'CCD'" in fault(port=port, device="CCD", timeout_s=0.5)
    wheel = {"device": "camsci", "property": "filterName", "positions": {"635nm": "i"}}
    assert "no 'i'; it has open, Halpha, z" in fault(port=port, device=CCD, filter=wheel)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert "no INDI server answers" in fault(port=unused.getsockname()[1], device=CCD)
