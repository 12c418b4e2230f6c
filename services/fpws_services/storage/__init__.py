"""What a run leaves on disk: its folder, recording, checkpoints and summary."""

from fpws_services.storage.analysis import load_results, output_folder, save_analysis
from fpws_services.storage.checkpoint import Checkpoint
from fpws_services.storage.entries import BlockEntry, Entry, Event, Progress, RawFrame
from fpws_services.storage.files import StorageError
from fpws_services.storage.folder import RunFolder
from fpws_services.storage.reader import FrameArrays, Recording, open_recording
from fpws_services.storage.results import Estimate
from fpws_services.storage.writer import DEFAULT_CAP_BYTES, RecordingWriter

__all__ = [
    "DEFAULT_CAP_BYTES",
    "BlockEntry",
    "Checkpoint",
    "Entry",
    "Estimate",
    "Event",
    "FrameArrays",
    "Progress",
    "RawFrame",
    "Recording",
    "RecordingWriter",
    "RunFolder",
    "StorageError",
    "load_results",
    "open_recording",
    "output_folder",
    "save_analysis",
]
