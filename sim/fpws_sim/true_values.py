"""What a simulated bench really has for each key that a run's findings can name."""

import numpy as np
from scipy import ndimage, optimize

from fpws_rt.arrays import BoolArray, FloatArray
from fpws_rt.bench.model import Bench, Mirror
from fpws_rt.bench.orientation import orientation_axes
from fpws_rt.bench.schema import BenchTable, MirrorTable
from fpws_rt.bench.tables import parse
from fpws_sim.mirror import SimulatedMirror
from fpws_sim.optics import Optics
from fpws_sim.truth import Truth

Values = dict[str, FloatArray | tuple[float, float] | float]


def true_values(
    drawn: Bench, truth: Truth, optics: Optics, flux: float
) -> dict[str, tuple[float, ...]]:
    """In the bench file's units. The star is where the aberrations' tilt has put it."""
    built, camera, coronagraph = optics.bench, optics.bench.camera, optics.bench.coronagraph
    at_mask_lod, at_camera_lod = optics.star_lod()
    to_raw = orientation_axes(camera.flip, camera.quarter_turns).T
    values: Values = {
        "camera.px_per_lod": camera.px_per_lod,
        "camera.star_px": to_raw @ at_camera_lod * camera.px_per_lod + camera.star_px,
        # At the full scale that the file states.
        "camera.droop": camera.droop * drawn.camera.saturation_e / camera.saturation_e,
        "coronagraph.mask_offset_lod": coronagraph.mask_offset_lod - at_mask_lod,
        "coronagraph.lyot_stop_shift": coronagraph.lyot_stop_shift,
        "coronagraph.leakage": coronagraph.leakage,
        "star.jitter_lod": built.jitter_lod,
        "star.polarisation_rms_m": built.polarisation_rms_m,
    }
    if coronagraph.kind == "lyot":
        values["coronagraph.mask_radius_lod"] = coronagraph.mask_radius_lod
    if coronagraph.lyot_stop is None:
        values["coronagraph.lyot_stop_fraction"] = coronagraph.lyot_stop_fraction
    for band in built.bands:
        values[f"band.{band.name}.peak_e_per_s"] = band.peak_e_per_s * flux
    tables = parse(drawn.text, BenchTable).mirror
    for table, mirror, real in zip(tables, built.mirrors, optics.mirrors, strict=True):
        in_beam = np.hypot(*mirror.positions_m.T) < built.diameter_m / 2
        for key, value in _of_mirror(table, truth, mirror, real, in_beam).items():
            values[f"mirror.{mirror.name}.{key}"] = value
    return {key: tuple(np.ravel(value).astype(float).tolist()) for key, value in values.items()}


def _of_mirror(
    table: MirrorTable, truth: Truth, mirror: Mirror, real: SimulatedMirror, in_beam: BoolArray
) -> Values:
    gains = real.gains.ravel()
    height, *coupling = _nearest_influence(table, truth, mirror)
    values: Values = {
        "shift_m": mirror.shift_m,
        "rotation_deg": table.rotation_deg + truth.rotation_deg,
        "pitch_m": np.add(1, truth.pitch_error) * table.pitch_m,
        "gain": table.gain * height * gains[in_beam & (gains != 0)].mean(),
        "curvature_per_m": mirror.curvature_per_m,
        "creep": mirror.creep,
    }
    if coupling:
        values["coupling"] = coupling[0]
    return values


def _nearest_influence(table: MirrorTable, truth: Truth, mirror: Mirror) -> list[float]:
    """The height, and a Gaussian's coupling, with which the file's influence function comes
    nearest to the real one in least squares."""
    shape, centre = mirror.influence, np.reshape(mirror.influence.centre, (2, 1))
    samples = np.indices(shape.values.shape).reshape(2, -1) - centre
    radii = np.hypot(*samples) / (shape.samples_per_pitch * (1 + truth.influence_width_error))
    warp = radii.clip(1e-12) ** truth.influence_shape_error / (1 + truth.influence_width_error)
    real = ndimage.map_coordinates(shape.values, samples * warp + centre)
    if table.influence is not None:
        return [float(real @ shape.values.ravel() / np.sum(shape.values**2))]
    fit = optimize.least_squares(
        lambda x: x[0] * x[1] ** radii**2 - real, [1.0, table.coupling], bounds=(0, np.inf)
    )
    return list(fit.x)
