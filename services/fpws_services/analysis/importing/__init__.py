"""Making a run folder from the frames and mirror commands that another tool took."""

import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpws_rt.acquisition.exposures import Exposure
from fpws_rt.acquisition.screening import Screen
from fpws_rt.arrays import FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.bench.tables import quoted
from fpws_rt.bench.units import spelling
from fpws_rt.errors import FrameError
from fpws_services.analysis.importing.commands import read_commands
from fpws_services.analysis.importing.grouping import Group, group_frames
from fpws_services.analysis.importing.settings import Row, Settings, header_rows, settle, with_table
from fpws_services.analysis.importing.sources import InputError, Part, Source
from fpws_services.storage import (
    BlockEntry,
    Entry,
    Event,
    Progress,
    RawFrame,
    RecordingWriter,
    RunFolder,
    StorageError,
)

ESTIMATOR = "auto"  # that a replay uses unless it is told another
BATCH_BYTES = 32 * 2**20  # of frames in one transaction
NO_CAP_BYTES = 2**62


@dataclass(frozen=True, eq=False)
class Imported:
    """Frames that match their commands and the bench. Their pixels have yet to be read."""

    bench: Bench
    frames: Source
    commands: FloatArray  # [frames, actuators]
    settings: list[Settings]


def examine(
    bench: Bench,
    frames: str,
    commands: Sequence[str],
    unit: str | None = None,
    with_flat: bool = False,
    table: Path | None = None,
    exposure_s: float | None = None,
    band: str | None = None,
) -> Imported:
    source, sources = Source(frames), [Source(given) for given in commands]
    rows: list[Row] = []
    for part in source.parts():
        rows += header_rows(part, _frame_count(bench, part))
    surfaces = read_commands(bench, sources, unit, with_flat)
    if len(surfaces) != len(rows):
        raise InputError(
            f"{frames} holds {len(rows)} frames, but {commands[0]} holds {len(surfaces)} commands: "
            "each frame needs its own"
        )
    rows = with_table(rows, table) if table else rows
    return Imported(bench, source, surfaces, settle(bench, rows, exposure_s, band))


def write_run(imported: Imported, path: Path, on_frame: Callable[[], None]) -> dict[str, Any]:
    """Gives the run's summary. If this fails, nothing is left of the run."""
    bench, settings = imported.bench, imported.settings
    bands = np.array([setting.band for setting in settings])
    groups = list(group_frames(imported.commands, bands, bench.reference_wavelength_m))
    science = {int(number) for group in groups for number in group.science}
    measured: dict[int, float] = {}  # the light in the hole of each usable frame
    warnings = list(bench.notes)
    screen = Screen(bench, warnings.append)
    with _new_run(path, bench) as folder:
        with closing(RecordingWriter(folder, NO_CAP_BYTES)) as writer:
            batch: list[Entry] = []
            for frame in _frames(imported, science, folder.started_unix_s):
                try:
                    measured[frame.sequence] = _light_in_hole(bench, screen, frame)
                except FrameError as error:
                    frame = replace(frame, rejected=str(error))
                batch.append(frame)
                if len(batch) * frame.raw.nbytes > BATCH_BYTES:
                    _store(writer, batch)
                on_frame()
            if not measured:
                raise InputError("in every frame the hole is saturated or not finite")
            history = list(_history(groups, measured, settings, folder.started_unix_s))
            origin = f"imported {len(settings)} frames from {imported.frames.name}"
            events = [Event(time.time(), "info", "import", origin)]
            events += [Event(time.time(), "warning", "import", text) for text in warnings]
            _store(writer, [*batch, *history, *events])
        return folder.write_summary(
            frames=len(settings),
            exposure_s=sum(setting.exposure_s for setting in settings),
            state="finished",
            recorded_frames=len(settings),
            rejected_frames=len(settings) - len(measured),
        ) | {
            "blocks": sum(isinstance(entry, BlockEntry) for entry in history),
            "science_frames": len(science),
            "warnings": warnings,
        }


def _light_in_hole(bench: Bench, screen: Screen, frame: RawFrame) -> float:
    """The mean normalised intensity. Raises `FrameError` if the frame cannot be used."""
    electrons = screen.readable(Exposure(frame.raw, frame.exposure_s, frame.reads))
    peak_e = bench.bands[frame.band].peak_e_per_s * frame.exposure_s
    return float(np.nanmean(electrons[bench.hole]) / peak_e)


def _history(
    groups: list[Group], measured: dict[int, float], settings: list[Settings], unix_s: float
) -> Iterator[Entry]:
    """Each block's entry, and the light in its dimmest frame. There is no estimate yet."""
    blocks, frames, exposure_s = 0, 0, 0.0
    for group in groups:
        frames += len(group.frames)
        exposure_s += sum(settings[number].exposure_s for number in group.frames)
        if usable := tuple(number for number in group.frames.tolist() if number in measured):
            blocks += 1
            yield BlockEntry(blocks, group.centre, usable)
            dimmest = min(measured[number] for number in usable)
            place = unix_s + exposure_s, blocks, frames, exposure_s
            yield Progress(*place, contrast=np.nan, contrast_sigma=np.nan, measured=dimmest)


def _frame_count(bench: Bench, part: Part) -> int:
    camera, stated = bench.camera, part.unit
    if not (count := part.count(camera.raw_shape)):
        hint = "; is it transposed?" if part.count(camera.raw_shape[::-1]) else ""
        raise InputError(
            f"{part.path} has shape {list(part.shape)}, "
            f"but camera.shape is {list(camera.raw_shape)}{hint}"
        )
    is_raw = camera.gain_e_per_adu != 1 or np.any(camera.bias_adu)
    if (unit := spelling(stated)).endswith("/s") or (unit == "e" and is_raw):
        raise InputError(
            f"{part.path} is in {quoted(stated)}, but frames must be the camera's counts. For "
            "frames in electrons, give the bench file gain_e_per_adu = 1 and bias_adu = 0"
        )
    return count


def _counts(imported: Imported) -> Iterator[NDArray[Any]]:
    for part in imported.frames.parts():
        values = part.load()
        if values.dtype.kind not in "iuf":
            raise InputError(f"{part.path} holds {values.dtype}, not counts")
        for raw in values.reshape(-1, *imported.bench.camera.raw_shape):
            yield raw.astype(raw.dtype.newbyteorder("="))


def _frames(imported: Imported, science: set[int], unix_s: float) -> Iterator[RawFrame]:
    for number, (raw, setting) in enumerate(zip(_counts(imported), imported.settings, strict=True)):
        yield RawFrame(
            sequence=number,
            raw=raw,
            command=imported.commands[number],
            band=setting.band,
            exposure_s=setting.exposure_s,
            role="science" if number in science else "probe",
            started_unix_s=unix_s,
            ended_unix_s=(unix_s := unix_s + setting.exposure_s),
            reads=setting.reads,
        )


def _store(writer: RecordingWriter, entries: list[Entry]) -> None:
    writer.write(entries)
    entries.clear()
    if writer.problem:
        raise StorageError(writer.problem)


@contextmanager
def _new_run(path: Path, bench: Bench) -> Iterator[RunFolder]:
    existed = path.exists()
    with RunFolder.create(path, bench, ESTIMATOR) as folder:  # which refuses one that has files
        try:
            yield folder
        except BaseException:
            shutil.rmtree(path, ignore_errors=True)
            if existed:
                path.mkdir(exist_ok=True)
            raise
