"""ImageStreamIO's files, and a camera that runs freely in one."""

import ctypes
import mmap
import shutil
import struct

import numpy as np
import pytest

from bench_tables import second_band
from fpws_rt.errors import BenchError
from fpws_services.devices.stacks.image_stream import ImageStream, default_folder
from fpws_services.errors import DeviceError
from fpws_services.relays.imagestreamio import create_stream
from stack_rig import HASTE_S, SlowCamera, camera_of, content, keys, repeating

REAL_VALUES = np.arange(199, 214).reshape(3, 5)
FIXED = {"exposure_choices_s": [0.01], "exposure_range_s": None}


def patch(stream, offset, data):
    with stream.path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def test_streams_of_the_real_library_are_read(shared):
    folder = shared / "data/streams"
    for name, dtype, offset in ("dm00disp04", np.float32, 0), ("cam.im.shm", np.uint16, 1000):
        stamp, values = ImageStream(folder, name).read()
        assert (stamp.updates, values.dtype) == (200, dtype)
        np.testing.assert_array_equal(values, REAL_VALUES + offset)


def test_a_write_to_a_real_stream_counts_and_posts(shared, tmp_path):
    stream = ImageStream(tmp_path, "dm00disp04")
    shutil.copyfile(shared / "data/streams" / stream.path.name, stream.path)
    libc, posts = ctypes.CDLL(None), ctypes.c_int()
    with stream.path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        # After the header, 15 floats padded to 64 bytes, and three keywords.
        start = ctypes.addressof(ctypes.c_char.from_buffer(memory)) + 384 + 64 + 3 * 128
        emptied, full = ctypes.c_void_p(start), ctypes.c_void_p(start + 32)
        while libc.sem_trywait(emptied) == 0:
            pass
        while libc.sem_getvalue(full, ctypes.byref(posts)) == 0 and posts.value < 10:
            libc.sem_post(full)
        stream.write(-REAL_VALUES)
        for semaphore, expected in (emptied, 1), (full, 10):
            libc.sem_getvalue(semaphore, ctypes.byref(posts))
            assert posts.value == expected
        assert struct.unpack_from("15f", memory, 384) == tuple(-REAL_VALUES.ravel())
        assert (struct.unpack_from("Q", memory, 264)[0], memory[288]) == (201, 0)


@pytest.mark.parametrize(
    ("offset", "data", "cause"),
    [
        (0, b"1.03", "its version is '1.03'"),
        (136, b"\x0b", "holds type 11"),
        (240, b"\x00", "not in the computer's own memory"),
        (312, b"\x01", "contradicts itself"),
        (10**4, b"\x00", "10001 bytes"),
    ],
)
def test_an_unknown_layout_is_refused_and_left_alone(tmp_path, offset, data, cause):
    stream = create_stream(tmp_path, "dm", (3, 5), np.float32)
    patch(stream, offset, data)
    before = stream.path.read_bytes()
    for use in stream.read, lambda: stream.write(np.ones((3, 5))):
        with pytest.raises(DeviceError, match=cause):
            use()
    assert stream.path.read_bytes() == before


def test_an_image_that_is_being_written_is_not_read(tmp_path):
    stream = create_stream(tmp_path, "cam", (3, 5), np.uint16)
    patch(stream, 288, b"\x01")
    assert stream.read() is None


def test_the_folder_is_the_librarys_own(tmp_path, monkeypatch):
    monkeypatch.setenv("MILK_SHM_DIR", str(tmp_path))
    assert default_folder() == tmp_path


def camera_bench(tiny_with, folder, figures=FIXED, **options):
    device = keys("imagestreamio", folder=str(folder), stream="cam", **options)
    return tiny_with(camera=device | figures)


def test_no_frame_began_before_it_was_asked_for(tiny_with, tmp_path):
    source = SlowCamera(tmp_path)
    with repeating(source.step), camera_of(camera_bench(tiny_with, tmp_path)) as expose:
        for source.light in range(1, 9):
            exposure = expose("635nm", 0.01)
            assert (exposure.raw == source.light).all() and exposure.exposure_s == 0.01


def test_a_remade_camera_stream_is_reopened_and_checked_again(tiny_with, tmp_path):
    source, windows = SlowCamera(tmp_path), []

    def step():
        nonlocal source
        if windows:
            source = SlowCamera(tmp_path, windows.pop())
            source.light = 7
        source.step()

    with repeating(step), camera_of(camera_bench(tiny_with, tmp_path)) as expose:
        assert not expose("635nm", 0.01).raw.any()
        windows.append((32, 32))
        assert (expose("635nm", 0.01).raw == 7).all()
        windows.append((16, 32))
        with pytest.raises(DeviceError, match=r"shape \[16, 32\], but camera.shape is \[32, 32\]"):
            expose("635nm", 0.01)


def test_the_exposure_may_come_from_a_keyword(shared, tmp_path):
    stream = ImageStream(tmp_path, "dm00disp04")
    shutil.copyfile(shared / "data/streams" / stream.path.name, stream.path)
    patch(stream, 384 + 64 + 128, struct.pack("16sc7xd", b"EXPTIME", b"D", 0.25))
    assert stream.keyword("EXPTIME") == 0.25
    with pytest.raises(DeviceError, match="no keyword tint"):
        stream.keyword("tint")


def test_a_control_stream_carries_the_exposure_and_the_band(tiny_with, tmp_path):
    source, control = SlowCamera(tmp_path), create_stream(tmp_path, "control", (2,), np.float64)
    device = keys("imagestreamio", folder=str(tmp_path), stream="cam", control_stream="control")
    with repeating(source.step), camera_of(tiny_with(second_band(), camera=device)) as expose:
        assert expose("red", 0.03).exposure_s == 0.03
    assert content(control).tolist() == [[0.03, 1]]


def test_a_camera_that_is_absent_stopped_or_of_another_size_is_named(tiny_with, tmp_path):
    bench = camera_bench(tiny_with, tmp_path, timeout_s=HASTE_S)
    for shape, cause in (None, "no stream"), ((32, 32), "no new frame"), ((32, 30), "has shape"):
        if shape:
            SlowCamera(tmp_path, shape)
        with pytest.raises(DeviceError, match=f"camera: .*{cause}"), camera_of(bench):
            pass


def test_an_exposure_that_cannot_be_set_must_be_stated(tiny_with, tmp_path):
    with pytest.raises(BenchError, match="exposure_choices_s"):
        camera_of(camera_bench(tiny_with, tmp_path, {})).__enter__()
