"""A mirror's influence function, from a file or as a Gaussian."""

import numpy as np

from fpws_rt.bench.files import HEADER_TOLERANCE, ArrayFile, Files
from fpws_rt.bench.keys import forbid
from fpws_rt.bench.model import Influence
from fpws_rt.bench.schema import MirrorTable

GAUSSIAN_SAMPLES_PER_PITCH = 16
GAUSSIAN_FLOOR = 1e-5  # of the peak, where the Gaussian is cut off
# One actuator's poke is a single bump that has died away at the edge of its map. Measured ones
# have opposite lobes of 3% and edges of 0.4%, so these limits are generous.
MAX_OPPOSITE_LOBE = 0.4
MAX_EDGE = 0.2
SPAN_PITCHES = (1.5, 64.0)
USUAL_WIDTH_PITCHES = (0.6, 3.0)  # at half the peak


def build_influence(key: str, table: MirrorTable, files: Files) -> Influence:
    if table.influence is None:
        return _gaussian(table.coupling)
    forbid(key, table, ["coupling"], "beside an influence file")
    file = files.read(f"{key}.influence", table.influence)
    values = file.real()
    file.require_finite(values)
    peak = values.flat[np.argmax(abs(values))]
    if peak == 0:
        raise file.fault("is zero everywhere")
    values = values / peak
    edge = max(abs(values[[0, -1]]).max(), abs(values[:, [0, -1]]).max())
    if values.min() < -MAX_OPPOSITE_LOBE or edge > MAX_EDGE:
        raise file.fault(
            "looks like a surface map, not an influence function: it is not one bump that dies "
            f"away (its edge reaches {edge:.0%} of its peak, its opposite sign "
            f"{max(0, -values.min()):.0%})"
        )
    samples_per_pitch = table.influence.samples_per_pitch or _stated_sampling(file)
    _heed_header(file, table, samples_per_pitch)
    span = min(values.shape) / samples_per_pitch
    if not SPAN_PITCHES[0] <= span <= SPAN_PITCHES[1]:
        raise file.fault(
            f"spans {span:.3g} pitches at {samples_per_pitch:.3g} samples a pitch; an influence "
            f"function spans {SPAN_PITCHES[0]:g} to {SPAN_PITCHES[1]:g}"
        )
    width = 2 * np.sqrt(np.count_nonzero(values > 0.5) / np.pi) / samples_per_pitch
    if not USUAL_WIDTH_PITCHES[0] <= width <= USUAL_WIDTH_PITCHES[1]:
        file.note(
            f"its bump is {width:.2g} pitches wide at half its height, where most mirrors' are 1 "
            f"to 2; is samples_per_pitch really {samples_per_pitch:.3g}?"
        )
    # Weighted by the height above half the peak, so that the edge of that region does not count.
    top = np.maximum(values - 0.5, 0)
    centre = (np.indices(values.shape) * top).sum(axis=(1, 2)) / top.sum()
    stated = [file.header.get(name) for name in ("CY_PIX", "CX_PIX")]
    middle = (np.array(values.shape) - 1) / 2
    if all(isinstance(value, int | float) for value in stated):
        middle = np.array(stated, float)
    if abs(centre - middle).max() < 0.45:  # any further is a slip, such as counting from 1
        centre = middle
    return Influence(values, samples_per_pitch, (float(centre[0]), float(centre[1])))


def _heed_header(file: ArrayFile, table: MirrorTable, samples_per_pitch: float) -> None:
    pitch_m, sample_m = (file.stated_number(f"{k}X_M", f"{k}_M") for k in ("C2CD", "P2PD"))
    if pitch_m and sample_m and abs(pitch_m / sample_m / samples_per_pitch - 1) > HEADER_TOLERANCE:
        file.note(
            f"samples_per_pitch = {samples_per_pitch:g} is used, but its header says "
            f"{pitch_m / sample_m:.4g}"
        )
    if pitch_m and abs(pitch_m / table.pitch_m[1] - 1) > HEADER_TOLERANCE:
        file.note(
            f"its header is of a mirror with a pitch of {pitch_m:g} m; it is scaled to pitch_m = "
            f"{table.pitch_m[1]:g}"
        )


def _stated_sampling(file: ArrayFile) -> float:
    ratios = []
    for axis in ("X", "Y", ""):
        pitch, sample = file.header.get(f"C2CD{axis}_M"), file.header.get(f"P2PD{axis}_M")
        if isinstance(pitch, int | float) and isinstance(sample, int | float) and sample > 0:
            ratios.append(round(pitch / sample, 9))
    if not ratios or not ratios[0]:
        raise file.fault(
            "does not state its sampling (C2CDX_M and P2PDX_M); write "
            '{ file = "...", samples_per_pitch = ... }'
        )
    if not np.allclose(ratios, ratios[0], rtol=1e-3):
        raise file.fault("is sampled differently in x and y; resample it on a square grid")
    return float(ratios[0])


def _gaussian(coupling: float) -> Influence:
    """`coupling` is the height one pitch from the centre."""
    reach = np.sqrt(np.log(GAUSSIAN_FLOOR) / np.log(coupling))
    half = int(np.ceil(reach * GAUSSIAN_SAMPLES_PER_PITCH))
    profile = coupling ** ((np.arange(-half, half + 1) / GAUSSIAN_SAMPLES_PER_PITCH) ** 2)
    return Influence(np.outer(profile, profile), GAUSSIAN_SAMPLES_PER_PITCH, (half, half))
