"""What is really on a simulated bench, beyond what its bench file says."""

from pathlib import Path
from typing import Annotated

from fpws_rt.bench.schema import Distance, Lod
from fpws_rt.bench.tables import Table, entries, number, parse, read_text
from fpws_rt.errors import BenchError

Share = Annotated[float, number(0, 1)]
Rms = Annotated[float, number(0, 1e-6, "m")]
Pitches = Annotated[float, number(-10, 10, "pitches")]
Angle = Annotated[float, number(-360, 360, "degrees")]


class Planet(Table):
    x_lod: Lod
    y_lod: Lod
    flux_ratio: Share


class Disc(Table):
    """A thin ring about the star, seen at an angle."""

    radius_lod: Annotated[float, number(0.1, 100, "λ/D")]
    flux_ratio: Share  # of the whole ring
    inclination_deg: Angle = 0.0
    angle_deg: Angle = 0.0  # of the long axis, from +x toward +y


class Truth(Table):
    """The defaults give the listed surfaces their stated errors, and little else."""

    surface_scale: Annotated[float, number(0, 100)] = 1.0  # times each wavefront_rms_m
    amplitude_rms: Share = 0.01
    unlisted_rms_m: Rms = 0.0  # of an optic between the mirrors and the mask
    unlisted_distance_m: Distance = -0.15
    flux_scale: Annotated[float, number(0, 1e6)] = 1.0  # times each peak_e_per_s
    gain_error_rms: Share = 0.0
    shift_pitches: Annotated[tuple[Pitches, Pitches], entries(2, "y, x")] = (0.0, 0.0)
    rotation_deg: Angle = 0.0
    stuck_actuators: Annotated[int, number(0, 1000, whole=True)] = 0  # on each mirror
    clip_m: Annotated[float, number(0, 1e-4, "m")] = 0.0  # where actuators stop following
    dac_step_m: Rms = 0.0  # coarser steps than the bench file states
    drift_m_per_sqrt_s: Rms = 0.0
    flicker: Annotated[float, number(0, 0.3)] = 0.0
    cosmic_rays_per_frame: Annotated[float, number(0, 1000)] = 0.0
    incoherent: Share = 0.0  # uniform, in normalised intensity
    planets: tuple[Planet, ...] = ()
    disc: Disc | None = None

    def but(self, **changes: object) -> "Truth":
        """A copy with some values changed."""
        return Truth.model_validate({**self.model_dump(), **changes})


_ROUGH = Truth(surface_scale=1.5, gain_error_rms=0.1, shift_pitches=(-0.15, 0.2), rotation_deg=0.5)
PRESETS = {
    "perfect": Truth(surface_scale=0, amplitude_rms=0),
    "nominal": Truth(),
    "rough": _ROUGH,
    "unruly": _ROUGH.but(stuck_actuators=2, flicker=0.01, cosmic_rays_per_frame=3),
    "planet": Truth(planets=(Planet(x_lod=5.5, y_lod=-2.5, flux_ratio=3e-8),)),
    "disc": Truth(disc=Disc(radius_lod=6, flux_ratio=1e-6, inclination_deg=50, angle_deg=15)),
    "drift": Truth(drift_m_per_sqrt_s=1e-11),
}


def load_truth(name: str) -> Truth:
    """A preset by its name, or a TOML file of `Truth`'s keys."""
    if name.lower() in PRESETS:
        return PRESETS[name.lower()]
    try:
        return parse(read_text(Path(name)), Truth)
    except BenchError as error:
        presets = "" if Path(name).exists() else f"; the presets are {', '.join(PRESETS)}"
        raise BenchError(f"{name}: {error}{presets}") from None
