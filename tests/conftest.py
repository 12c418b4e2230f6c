"""Fixtures that every part's tests share."""

import os

# Before numpy is imported, here and in every process that a test starts: tests run side by side.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

from pathlib import Path  # noqa: E402

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

from fpws_rt.bench import load_bench  # noqa: E402
from fpws_rt.bench.editing import edited_text  # noqa: E402
from fpws_sim.examples import write_example  # noqa: E402

settings.register_profile(
    "fpws",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("fpws")


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference_bench").is_dir():
        pytest.skip("needs the reference bench and real calibration files in ../shared")
    return folder


@pytest.fixture(scope="session")
def tiny_file(tmp_path_factory):
    return write_example("tiny", tmp_path_factory.mktemp("tiny"))


@pytest.fixture(scope="session")
def tiny(tiny_file):
    """12 x 12 actuators and a 32 x 32 camera."""
    return load_bench(tiny_file)


@pytest.fixture
def tiny_with(tiny, tmp_path):
    """Loads the tiny bench with keys changed: `tiny_with(mirror={"flip": "x"})`.

    None removes a key, `extra` is more TOML, and file names start at `tmp_path`.
    """
    paths = (tmp_path / f"bench{number}.toml" for number in range(10**6))

    def load(extra="", **tables):
        listed = ("band", "mirror", "surface")
        changes = {(name, 0 if name in listed else None): keys for name, keys in tables.items()}
        path = next(paths)
        path.write_text(edited_text(tiny, changes, tmp_path) + extra, encoding="utf-8")
        return load_bench(path)

    return load
