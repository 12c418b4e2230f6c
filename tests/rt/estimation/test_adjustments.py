"""What is reported in the bench file's terms, held to the file itself and to the simulator."""

from dataclasses import replace

import numpy as np
import pytest

from fpws_rt.bench.editing import edited_bench
from fpws_rt.calibration.adjusting import adjusted_keys
from fpws_rt.estimation.eae.model import Model
from fpws_rt.estimation.egf.shared import SharedRegression
from fpws_rt.estimation.filters.dense import DenseFilter
from fpws_rt.estimation.noise.droop import PRIOR_SIGMA, Droop
from fpws_rt.estimation.noise.measurements import Measurements
from fpws_rt.optics.mirror import MirrorSurface
from fpws_rt.records import Block, Frame
from fpws_rt.unknowns.habits import Habits
from fpws_rt.unknowns.registration import Registration
from fpws_rt.unknowns.unknowns import FAMILIES
from fpws_sim.detector import read_out


def unknowns_of(bench):
    model = Model(bench)
    model.lay_out(model.layout(np.ones(bench.command_size), coarse=True))
    return model.unknowns


def reported(unknowns, coefficients):
    unknowns.fold(coefficients)
    return {each.key: each for each in unknowns.adjustments(lambda rows: np.zeros(len(rows)))}


def mirror_misfit(bench, registration, habits, gains=0.0):
    """Of the adjusted file's surface to the learnt one, over that of the file as it was."""
    unknowns = unknowns_of(bench)
    coefficients, grid = np.zeros(unknowns.size), unknowns.optics.grid
    coefficients[unknowns.gains] = gains
    for kind, values in (Registration, registration), (Habits, habits):
        coefficients[unknowns.slices[FAMILIES.index(kind)]] = values
    keys, refusals = adjusted_keys(bench, reported(unknowns, coefficients).values())
    assert not refusals
    command = np.random.default_rng(0).normal(0, 2e-8, bench.command_size)
    after, before = (
        MirrorSurface(each.mirrors[0], grid).heights(command)
        - unknowns.optics.mirrors[0].heights(command)
        for each in (edited_bench(bench, keys), bench)
    )
    return after.std() / before.std()


@pytest.mark.parametrize("mounting", [{}, {"quarter_turns": 1, "flip": "x", "gain": -0.8}])
def test_an_adjusted_file_draws_the_learnt_mirror(tiny_with, mounting):
    bench = tiny_with(mirror=mounting)
    assert mirror_misfit(bench, [1, 0.2, -0.2, 1, 2, 2], [3, 1, 0, 0, 0, 0], gains=0.3) < 0.06


def test_the_neighbours_shares_are_reported_as_gain_and_coupling(tiny):
    assert mirror_misfit(tiny, np.zeros(6), [0, 0, 0, 1, 0, 0]) < 0.3


def test_keys_that_the_file_would_not_heed_are_not_reported(tiny_with, tmp_path):
    np.save(tmp_path / "places.npy", np.indices((12, 12)) * 4e-4)
    np.save(tmp_path / "shape.npy", 0.15 ** np.sum((np.indices((33, 33)) / 4 - 4) ** 2, axis=0))
    files = {
        "positions": {"file": "places.npy", "unit": "m"},
        "influence": {"file": "shape.npy", "samples_per_pitch": 4},
    }
    unknowns = unknowns_of(tiny_with(mirror=files))
    keys = reported(unknowns, np.zeros(unknowns.size)).keys()
    assert "mirror.dm1.gain" in keys and not {"mirror.dm1.coupling", "mirror.dm1.pitch_m"} & keys


def test_the_star_is_reported_where_the_aberrations_put_it(tiny_with):
    bench = tiny_with(camera={"quarter_turns": 1})
    unknowns = unknowns_of(bench)
    coefficients = np.zeros(unknowns.size)
    coefficients[unknowns.surfaces] = 3 * (unknowns.layout["term_orders"].sum(axis=1) == 1)
    coefficients[unknowns.surfaces] *= np.where(unknowns.layout["term_orders"][:, 0], 1, -0.5)
    found = reported(unknowns, coefficients)["camera.star_px"]
    core = abs(unknowns.optics.unocculted().image(np.zeros(bench.command_size), 0)) ** 4
    centroid = bench.camera.raw_position((np.indices(core.shape) * core).sum((1, 2)) / core.sum())
    assert abs(centroid - found.stated).min() > 0.05
    assert found.found == pytest.approx(centroid, abs=0.005)


def test_both_filters_give_the_variance_of_a_combination():
    rng = np.random.default_rng(0)
    seen, rows = rng.normal(size=(4, 6)), rng.normal(size=(3, 6))
    shared, dense = SharedRegression(6), DenseFilter(6)
    shared.add(seen.T @ seen, np.zeros(6))
    dense.covariance = covariance = np.linalg.inv(np.eye(6) + seen.T @ seen)
    expected = np.diag(rows @ covariance @ rows.T) + 0.5 * rows[:, 2] ** 2
    for each in shared, dense:
        each.widen(np.array([2]), np.array([0.5]))
        assert each.variances_of(rows) == pytest.approx(expected)


def watch_droop(bench, real, seed, unprobed_s=4.0):
    """Six blocks of a flickering source with cosmic rays, on a camera with the real droop."""
    rng, droop, camera = np.random.default_rng(seed), Droop(bench), bench.camera
    built = edited_bench(bench, {("camera", None): {"droop": real}}).camera
    e_per_s = rng.exponential(8e3, camera.shape)
    for _ in range(6):
        probe = rng.exponential(100, camera.shape)
        beat = 2 * np.sqrt(probe * e_per_s) * rng.uniform(-1, 1, camera.shape)
        added, frames = np.array([0 * probe, probe + beat, probe - beat]), []
        for light, seconds in zip(added, (unprobed_s, 1.0, 1.0), strict=True):
            raw = read_out(built, (e_per_s + light) * rng.normal(1, 0.01), seconds, 3, rng)
            frames.append(
                Frame(
                    command=np.zeros(bench.command_size),
                    band=0,
                    exposure_s=seconds,
                    electrons=camera.calibrate(raw, seconds),
                    role="probe" if frames else "science",
                )
            )
        block = droop.undone(Block(centre=frames[0].command, frames=tuple(frames)), 0)
        added /= bench.bands[0].peak_e_per_s
        droop.add(Measurements.of(bench, block, 0), added, np.array([0, 2, 1]), 0.02)
    return droop, block


@pytest.mark.parametrize("stated, real", [(0, 0), (0, 0.03), (0.05, 0.12), (0.05, 0)])
def test_droop_scatters_about_the_truth_as_its_error_says(tiny_with, stated, real):
    bench = tiny_with(camera={"droop": stated})
    found, sigma = np.transpose([watch_droop(bench, real, s)[0].estimate() for s in range(12)])
    assert sigma.max() < 0.003
    assert 0.4 < np.sqrt(np.mean(((found - real) / sigma) ** 2)) < 1.7


def test_droop_is_undone_only_where_it_is_clear(tiny):
    droop, block = watch_droop(tiny, 0.0, 0)
    assert droop.undone(block, 0) is block
    droop, block = watch_droop(tiny, 0.1, 0)
    restored = Droop(tiny)
    restored.restore(droop.state())
    true = np.linspace(0, tiny.camera.saturation_e, 32 * 32).reshape(32, 32)
    read = true * (1 - 0.1 * true / tiny.camera.saturation_e)
    summed = replace(block.frames[0], electrons=3 * read, reads=3)
    (undone,) = restored.undone(replace(block, frames=(summed,)), 0).frames
    assert undone.electrons == pytest.approx(3 * true, rel=0.005)


def test_equal_exposures_say_next_to_nothing_of_droop(tiny):
    droop, _ = watch_droop(tiny, 0.03, 0, unprobed_s=1.0)
    assert droop.estimate()[1] > PRIOR_SIGMA / 2 and droop.used == 0
