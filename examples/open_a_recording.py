"""Open a recording as arrays: python examples/open_a_recording.py RUN_DIR"""

import sys

import numpy as np

from fpws_services import open_recording

if len(sys.argv) != 2:
    sys.exit(__doc__)

with open_recording(sys.argv[1]) as recording:
    bench = recording.bench
    print(f"{len(recording)} frames, {recording.exposure_s:.1f} s of exposure")

    # A slice at a time, so that a whole night need not fit in memory.
    for title, frames in (("first", recording.arrays(stop=9)), ("last", recording.arrays(-9))):
        peak_e_per_s = np.array([band.peak_e_per_s for band in bench.bands])[frames.band]
        electrons = np.nanmean(frames.electrons[:, bench.hole], axis=1)
        brightness = electrons / (frames.exposure_s * peak_e_per_s)
        print(f"dimmest of the {title} frames: {brightness.min():.2e}")

    for event in recording.events():
        print(f"{event.source}: {event.text!r}")
