"""The EGF's model of the bench: u(m) = E + [K + U]·(exp(jζ(m)) − exp(jζ(m₀)))·(u_d + g)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray
from fpws_rt.bench.model import Bench, Surface
from fpws_rt.estimation.contrast import pixels_per_speckle
from fpws_rt.estimation.egf.series import FIELD, PixelSeries
from fpws_rt.estimation.noise.measurements import UNKNOWN_FIELD, error_kernel
from fpws_rt.optics.model import Optics
from fpws_rt.optics.planes import planes_of
from fpws_rt.optics.response import Change, Setting
from fpws_rt.parallel import each, spans
from fpws_rt.unknowns.unknowns import Unknowns, choose_layout

# To a change of command, an aberration after the mirrors looks much like one before them, so g
# takes on most of it. This share of its rms, roughly what the mask's edge and the
# propagation to the surface make different, is left for the pixels' series.
UNSHARED = 0.25
# g has this many terms for each lit actuator, and no more than the cap.
TERMS_PER_ACTUATOR, MAX_TERMS = 2, 1750
# Commands that one thread traces together: few enough to stay in the processor's cache.
TRACES_AT_ONCE = 8
# Bounds the memory that traced commands take.
MOST_LIGHTS = 600


def without_later_surfaces(bench: Bench) -> Bench:
    """The bench as the EGF sees it: g at the first mirror, as strong as all its surfaces."""
    rms_m = math.hypot(*(plane.wavefront_rms_m for plane in planes_of(bench)))
    g = Surface("equivalent aberration g", "before_mirrors", bench.mirrors[0].distance_m, rms_m)
    return replace(bench, surfaces=(g,))


def _shared_layout(optics: Optics) -> Arrays:
    reach = (
        np.linalg.norm(optics.mode_jacobian(np.zeros(optics.bench.command_size), 0), axis=0) ** 2
    )
    planes = [i for i, plane in enumerate(optics.planes) if plane.holds_pre_mirror_aberration]
    return choose_layout(optics, reach, planes, TERMS_PER_ACTUATOR, MAX_TERMS)


@dataclass(frozen=True, eq=False)
class Changes:
    """What some commands change, each from the same anchor."""

    known: ComplexArray  # [frames, pixels]: through K
    spectra: ComplexArray  # [frames, frequencies]: for U; E has a weight of 1

    def after(self, step: "Changes") -> "Changes":
        """From where one step to their anchor began."""
        spectra = self.spectra + step.spectra
        spectra[:, FIELD] = 1
        return Changes(self.known + step.known, spectra)


@dataclass(frozen=True, eq=False)
class _Light:
    """Of one command."""

    known: ComplexArray  # [pixels]
    spectrum: ComplexArray  # [frequencies]
    image: FloatArray  # [rows, columns]


class EgfModel:
    def __init__(self, bench: Bench, terms: int) -> None:
        self.bench, self.optics = bench, Optics(without_later_surfaces(bench))
        self.unknowns = Unknowns(self.optics, _shared_layout(self.optics))
        self.series = [PixelSeries(self.optics, band, terms) for band in range(len(bench.bands))]
        self.pixels_per_speckle = pixels_per_speckle(bench)
        self._jacobians: dict[int, tuple[FloatArray, FloatArray, ComplexArray]] = {}
        self._traced: dict[tuple[int, bytes], _Light] = {}
        self._traced_with = self.optics.errors

    def adopt(self, layout: Arrays) -> None:
        """Use the shared unknowns that another process, or an earlier run, chose."""
        if not self.unknowns.has(layout):
            self.unknowns = Unknowns(self.optics, layout)

    def prior_variances(self, band: int) -> FloatArray:
        """[pixels, real states], from the surfaces that the bench file puts after a mirror."""
        planes = planes_of(self.bench)
        rms_m = math.hypot(
            *(s.wavefront_rms_m for p in planes for s in p.surfaces if s.place != "before_mirrors")
        )
        phase_rad = UNSHARED * 2 * np.pi * rms_m / self.bench.bands[band].wavelength_m
        return self.series[band].prior_variances(phase_rad, UNKNOWN_FIELD)

    def changes(self, commands: FloatArray, anchor: FloatArray, band: int) -> Changes:
        start, *ends = self._lights(np.vstack([anchor, commands]), band)
        known = np.array([end.known for end in ends]) - start.known
        spectra = np.array([end.spectrum for end in ends]) - start.spectrum
        spectra[:, FIELD] = 1
        return Changes(known, spectra)

    def images(self, commands: FloatArray, band: int) -> FloatArray:
        """[commands, rows, columns]: the light through K, over the whole frame."""
        return np.array([light.image for light in self._lights(commands, band)])

    def forget_lights(self) -> None:
        """A command's light is kept until this is called, or the shared unknowns change."""
        self._traced.clear()

    def kernel(
        self, commands: FloatArray, known: ComplexArray, anchor: FloatArray, band: int
    ) -> FloatArray:
        """The covariance [frames, frames] of what K and U leave out of some changes, if ε = 1."""
        in_modes = known @ self.optics.modes(band).basis.conj()
        jacobian = self._jacobian(anchor, band)
        return error_kernel(jacobian, commands - anchor, in_modes, known.shape[1])

    def fields(self, changes: Changes, states: FloatArray, band: int) -> ComplexArray:
        """[frames, pixels], for each pixel's `states`: its coefficients as pairs of reals."""
        return changes.known + self.series[band].fields(changes.spectra, states.view(complex))

    def shared_slopes(self, commands: FloatArray, anchor: FloatArray, band: int) -> ComplexArray:
        """[frames, hole modes, shared unknowns]: the derivative of each change through K."""
        optics = self.optics
        fields = each(
            lambda command: Change(optics, (1, Setting(optics, band, command))), [anchor, *commands]
        )
        slopes = self.unknowns.slopes(fields, optics.modes(band).readout)
        return np.asarray(slopes[1:] - slopes[0])

    def _lights(self, commands: FloatArray, band: int) -> list[_Light]:
        """Traces only the commands that it has not met."""
        optics, keys = self.optics, [(band, command.tobytes()) for command in commands]
        if self._traced_with is not optics.errors or len(self._traced) > MOST_LIGHTS:
            self._traced, self._traced_with = {}, optics.errors
        new = list({key: at for at, key in enumerate(keys) if key not in self._traced}.values())

        def trace(some: slice) -> None:
            fields = optics.trace(commands[new[some]], band)
            images = optics.cameras[band].whole_frame.forward(fields[-1])
            spectra = self.series[band].spectra(fields[optics.last_mirror_plane])
            for at, image, spectrum in zip(new[some], images, spectra, strict=True):
                light = image.real**2 + image.imag**2
                self._traced[keys[at]] = _Light(image[self.bench.hole], spectrum, light)

        if new:
            each(trace, spans(len(new), TRACES_AT_ONCE))
        return [self._traced[key] for key in keys]

    def _jacobian(self, anchor: FloatArray, band: int) -> ComplexArray:
        """Kept while the anchor and the shared unknowns stay."""
        key, kept = (anchor, self.unknowns.folded), self._jacobians.get(band)
        if kept is None or not all(map(np.array_equal, key, kept)):
            kept = self._jacobians[band] = (*key, self.optics.mode_jacobian(anchor, band))
        return kept[-1]
