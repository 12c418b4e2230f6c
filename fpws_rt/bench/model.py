"""A bench as its owner describes it, with every file read and every default filled in."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Literal

import numpy as np

from fpws_rt.arrays import BoolArray, ComplexArray, FloatArray
from fpws_rt.bench.camera import Camera
from fpws_rt.bench.device import Device
from fpws_rt.bench.fingerprint import fingerprint
from fpws_rt.bench.limits import MirrorLimits
from fpws_rt.bench.spectrum import gauss_quadrature

Place = Literal["before_mirrors", "before_mask", "lyot_plane"]
Side = Literal["+x", "-x", "+y", "-y"]
Kind = Literal["lyot", "vortex", "mask", "fqpm", "knife_edge", "scalar_vortex", "none"]


@dataclass(frozen=True, eq=False)
class Mask:
    """A map of a pupil plane, centred on the beam: amplitude transmission, or a wavefront."""

    values: FloatArray
    sample_m: float


@dataclass(frozen=True, eq=False)
class Band:
    name: str
    wavelength_m: float
    peak_e_per_s: float
    bandwidth_m: float = 0.0  # full width; with a `spectrum`, that of a flat one of equal variance
    spectrum: FloatArray | None = None  # [n, 2]: rising wavelengths in metres, and their weights

    def colours(self, count: int) -> tuple[FloatArray, FloatArray]:
        """Wavelengths, and shares that sum to 1. A band with no width has one colour."""
        if self.spectrum is not None:
            return gauss_quadrature(self.spectrum, count)
        nodes, weights = np.polynomial.legendre.leggauss(count if self.bandwidth_m else 1)
        return self.wavelength_m + nodes * self.bandwidth_m / 2, weights / 2


@dataclass(frozen=True, eq=False)
class Influence:
    """One actuator's surface, with a peak of 1, on the mirror's own axes."""

    values: FloatArray
    samples_per_pitch: float
    centre: tuple[float, float]  # row, column


@dataclass(frozen=True, eq=False)
class Mirror:
    name: str
    actuators: tuple[int, int]  # rows, columns
    pitch_m: float
    influence: Influence
    distance_m: float
    # [2, 2]: takes (y, x) on a square grid of `pitch_m` to (y, x) in the beam. It is a rotation,
    # or a reflection, unless the two pitches differ or the beam meets the mirror at an angle.
    axes: FloatArray
    shift_m: tuple[float, float]  # (y, x) of the mirror's centre in the beam
    gain: float  # surface obtained for each metre commanded, with its sign
    limits: MirrorLimits
    device: Device = field(default_factory=Device)
    curvature_per_m: float = 0.0  # a command h gives h + curvature * h**2, before the gain
    creep: float = 0.0  # the share of each move that arrives late
    creep_time_s: float = 20.0
    layout_m: FloatArray | None = None  # [actuators, 2]: measured places, in place of the grid's
    # The (y, x) scales within `axes`: two pitches on the mirror, and the incidence in the beam.
    stretch: tuple[float, float] = (1.0, 1.0)
    shortening: tuple[float, float] = (1.0, 1.0)
    # "gain", "rotation_deg", "pitch_m" and a Gaussian's "coupling" as the file has them, for advice
    # in its own terms.
    written: dict[str, float | tuple[float, ...]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return self.actuators[0] * self.actuators[1]

    @property
    def obliquity(self) -> float:
        """The cosine of the incidence, which `gain` holds."""
        return self.shortening[0] * self.shortening[1]

    def mounted(self, orientation: FloatArray) -> "Mirror":
        """This mirror, flipped and turned as `orientation_axes` says."""
        return replace(self, axes=np.diag(self.shortening) @ orientation * self.stretch)

    @cached_property
    def positions_m(self) -> FloatArray:
        """[actuators, 2]: (y, x) of each actuator in the beam, in the command's C order."""
        indices = np.indices(self.actuators).reshape(2, -1).T
        on_mirror = (indices - (np.array(self.actuators) - 1) / 2) * self.pitch_m
        if self.layout_m is not None:
            on_mirror = self.layout_m
        return np.asarray(on_mirror @ self.axes.T + self.shift_m)


@dataclass(frozen=True, eq=False)
class Surface:
    """An optic whose error is unknown."""

    name: str
    place: Place
    distance_m: float
    wavefront_rms_m: float


@dataclass(frozen=True, eq=False)
class Coronagraph:
    kind: Kind
    lyot_stop_fraction: float  # used where `lyot_stop` is None
    mask_radius_lod: float = 0.0  # "lyot"
    charge: int = 0  # "vortex"; and "scalar_vortex" at the reference wavelength, scaling as 1/λ
    # "mask": [bands, rows, columns], centred on the star. The corner value continues outwards.
    focal_mask: ComplexArray | None = None
    focal_mask_px_per_lod: float = 0.0
    apodiser: Mask | None = None
    lyot_stop: Mask | None = None
    edge_lod: float = 0.0  # "knife_edge": light passes beyond this distance toward `side`
    side: Side = "+x"
    leakage: float = 0.0  # the share of the light that passes the mask untouched, in intensity
    mask_offset_lod: tuple[float, float] = (0.0, 0.0)  # (y, x) of the mask's centre, from the star
    lyot_stop_shift: tuple[float, float] = (0.0, 0.0)  # (y, x), in pupil diameters


@dataclass(frozen=True, eq=False)
class Bench:
    """A *command* is one flat vector: every mirror's surface in metres, in order, C order."""

    reference_wavelength_m: float
    diameter_m: float
    pupil: Mask | None  # None is a clear circle
    bands: tuple[Band, ...]
    mirrors: tuple[Mirror, ...]
    surfaces: tuple[Surface, ...]
    coronagraph: Coronagraph
    camera: Camera
    hole_weights: FloatArray  # on the calibrated frame; 0 outside the hole and on bad pixels
    path: Path = Path()
    text: str = ""  # the bench file, decoded
    files: dict[str, Path] = field(default_factory=dict)  # calibrations, by the name written
    notes: tuple[str, ...] = ()  # what the owner should know, short of an error
    jitter_lod: float = 0.0  # rms on each axis
    star_diameter_lod: float = 0.0
    polarisation_rms_m: float = 0.0  # a prior
    polarisation_map: Mask | None = None  # metres: half the difference between the two wavefronts
    scoring_weights: FloatArray | None = None  # like `hole_weights`, and 0 wherever they are

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the optics and the calibrations, which leaves out devices and paths."""
        return fingerprint(self)

    @cached_property
    def hole(self) -> BoolArray:
        """The hole's pixels. Fields over the hole are ordered as `frame[bench.hole]` is."""
        return np.asarray(self.hole_weights > 0)

    @property
    def command_size(self) -> int:
        return sum(mirror.size for mirror in self.mirrors)

    def split(self, command: FloatArray) -> list[FloatArray]:
        """Each mirror's part of a command, as [rows, columns]."""
        starts = list(accumulate((mirror.size for mirror in self.mirrors[:-1]), initial=0))
        parts = (command[start:end] for start, end in pairwise([*starts, len(command)]))
        return [part.reshape(m.actuators) for part, m in zip(parts, self.mirrors, strict=True)]

    def enforce(self, command: FloatArray) -> FloatArray:
        """The command that the mirrors would really take when asked for this one."""
        parts = zip(self.mirrors, self.split(command), strict=True)
        return np.concatenate([mirror.limits.enforce(part).ravel() for mirror, part in parts])
