"""Estimate the field in the hole from your own probes and frames. Needs HCIPy."""

from pathlib import Path

import numpy as np
from hcipy_system import System

from fpws_rt import Block, Frame, load_bench, make_estimator

EXPOSURE_S = 0.1

bench = load_bench(Path(__file__).with_name("hcipy_bench.toml"))
estimator = make_estimator("auto", bench)
system = System()
random = np.random.default_rng(1)
flat = np.zeros(bench.command_size)


def take(command: np.ndarray) -> Frame:
    system.apply("dm", command)
    electrons = bench.camera.calibrate(system.expose("red", EXPOSURE_S), EXPOSURE_S)
    return Frame(command=command, band=0, exposure_s=EXPOSURE_S, electrons=electrons)


# A block is a few frames about one centre. Probes in opposite pairs teach the most.
for _ in range(4):
    probes = random.normal(0, 8e-9, (4, bench.command_size))
    frames = tuple(take(flat + sign * probe) for probe in probes for sign in (1, -1))
    belief = estimator.update(Block(centre=flat, frames=frames))

system.apply("dm", flat)
starlight = np.abs(belief.field[0]) ** 2  # in the order of frame[bench.hole]
truth = system.image()[bench.hole]
print(f"estimated contrast: {belief.contrast:.2e} ± {belief.contrast_sigma:.1e}")
print(f"true contrast: {truth.mean():.2e}")
print(f"correlation over the hole's pixels: {np.corrcoef(starlight, truth)[0, 1]:.3f}")
