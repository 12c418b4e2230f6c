"""`python -m benchmarks.depth.imported_start`: what another tool's frames are worth as a start.

The reference bench's own pairwise probing digs `misaligned`. Its frames go through `fpws import`
and `fpws fit`. Then the mirror goes flat, and fpws digs from that fit, and from nothing.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from astropy.io import fits

from benchmarks.depth.benches import print_header, print_row
from benchmarks.depth.warm_start import seconds_to_target
from benchmarks.speed.reference import described, reference
from fpws_rt import make_estimator
from fpws_services.daemon.recovery import earlier_optics

SCENARIO, LARGEST_SHARE = "misaligned", 1 / 3


def fitted_pairwise_run(scenario: Any, seed: int, folder: Path) -> Path:
    """The folder of the fit. `folder` holds the bench file."""
    pairwise, table = reference("pairwise"), reference("bench").Bench(scenario, seed)
    taken, expose = [], table.expose

    def recording(band: str, seconds: float) -> np.ndarray:
        taken.append((expose(band, seconds), table.surfaces[0].copy(), seconds))
        return taken[-1][0]

    with mock.patch.object(table, "expose", recording):
        pairwise.Pairwise(scenario).dig(table, pairwise.TUNED[SCENARIO])
    frames, commands, seconds = map(np.array, zip(*taken, strict=True))
    fits.writeto(folder / "frames.fits", frames)
    fits.writeto(folder / "commands.fits", commands)
    np.savetxt(folder / "table.csv", seconds, header="exposure_s", comments="")
    for words in (
        "import bench.toml frames.fits commands.fits --unit m --table table.csv --run-dir run",
        "fit run --estimator eae",
    ):
        command = [sys.executable, "-m", "fpws_services", *words.split()]
        subprocess.run(command, cwd=folder, check=True, stdout=sys.stderr)
    return folder / "run" / "fit"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[3, 4, 5])
    scenario, shares = reference("scenarios").SCENARIOS[SCENARIO], []
    print_header("Seed", "Cold (s)", "From the fit (s)")
    for seed in parser.parse_args().seeds:
        with tempfile.TemporaryDirectory() as name:
            bench = described(scenario, Path(name))
            fit = earlier_optics(fitted_pairwise_run(scenario, seed, Path(name)), bench)
        cold, warm = make_estimator("auto", bench), make_estimator("auto", bench)
        warm.inherit(fit.state, 0.0)
        cold_s, warm_s = (
            seconds_to_target(
                bench, reference("bench").Bench(scenario, seed), start, scenario.exposure_budget_s
            )
            for start in (cold, warm)
        )
        print_row(seed, f"{cold_s:.1f}", f"{warm_s:.1f}")
        shares.append(warm_s / cold_s)
    print(f"\nMedian share of a cold start: {np.median(shares):.2f}.")
    return int(np.median(shares) > LARGEST_SHARE)


if __name__ == "__main__":
    raise SystemExit(main())
