"""Example benches: a bench file each, and the calibration files that it names."""

from importlib.resources import files
from pathlib import Path

from fpws_rt.errors import FpwsError

EXAMPLES = ("tiny", "demo", "segmented", "broadband", "roman")
DEFAULT_ENDPOINT = "tcp://127.0.0.1:5555"


def write_example(name: str, folder: Path, endpoint: str = DEFAULT_ENDPOINT) -> Path:
    """Write an example's files into a folder, and return the path of its bench file."""
    from fpws_sim.examples.calibrations import CALIBRATIONS

    if name not in EXAMPLES:
        raise FpwsError(f"there is no example {name!r}; there are {', '.join(EXAMPLES)}")
    text = (files(__name__) / f"{name}.toml").read_text(encoding="utf-8")
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for file_name, write in CALIBRATIONS.items():
        if f'"{file_name}"' in text:
            write(folder / file_name)
    path = folder / "bench.toml"
    path.write_text(text.replace(DEFAULT_ENDPOINT, endpoint), encoding="utf-8")
    return path
