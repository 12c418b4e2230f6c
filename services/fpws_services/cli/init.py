"""`fpws init`: a bench file to start from."""

import tempfile
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from fpws_rt.errors import FpwsError
from fpws_services.text import printable


def init(
    path: Annotated[Path, typer.Argument(help="The file to write, or its folder.")] = Path(
        "bench.toml"
    ),
    example: Annotated[
        str | None,
        typer.Option(help="Write tiny, demo, segmented, broadband or roman, with its FITS files."),
    ] = None,
) -> None:
    """Write a commented bench file to start from. Nothing is overwritten."""
    path = path / "bench.toml" if path.is_dir() else path
    if example is None:
        contents = {path: (files("fpws_rt") / "bench" / "template.toml").read_bytes()}
    else:
        from fpws_sim.examples import write_example

        with tempfile.TemporaryDirectory() as scratch:
            written = write_example(example.lower(), Path(scratch))
            contents = {
                path if file == written else path.parent / file.name: file.read_bytes()
                for file in sorted(Path(scratch).iterdir())
            }
    # Examples share calibration files, and one that is already the same is no obstacle.
    new = {p: c for p, c in contents.items() if p == path or not p.is_file() or p.read_bytes() != c}
    if taken := [str(target) for target in new if target.exists()]:
        raise FpwsError(f"{', '.join(taken)}: already there; name another file or folder")
    path.parent.mkdir(parents=True, exist_ok=True)
    for target, content in new.items():
        with target.open("xb") as file:
            file.write(content)
        print(printable(f"wrote {target}"))
