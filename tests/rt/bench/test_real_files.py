"""Files from working testbeds and from other tools' repositories."""

import numpy as np
import pytest
from astropy.io import fits

from fpws_rt.bench import BenchError

pytestmark = pytest.mark.filterwarnings("error")

COUPLINGS = {
    "influence_dm5v2.fits": 0.095,
    "influence_BMC_2kDM_400micron_res10.fits": 0.149,
    "influence_BMC_kiloDM_300micron_res10_spline.fits": 0.227,
}
PRINT_THROUGH = "single_act_surface_in_m_bmc_2k_100pixperact.fits"
FLAT, TIES = "dm1_m_flat_hlc_band1.fits", "ut_DM1_tiemap_with_dead_act.fits"
GAINS, MASK = "gain_map_dm1_140V_2020-03-02T16-29-41.fits", "kiloCdm_2Dmask.fits"
PUPIL = "pupil.fits.gz"
ROMAN = {
    "actuators": [48, 48],
    "stroke_m": None,
    "voltage_range_v": [0, 100],
    "gain_m_per_v": 4e-9,
    "dac_step_v": 110 / 2**16,
    "neighbour_limit_v": 50,
    "diagonal_limit_v": 75,
}
KILO = {"actuators": [34, 34], "stroke_m": None, "voltage_range_v": [0, 200], "bias_v": 140}


@pytest.fixture
def data(shared):
    return lambda name: str(shared / "data" / name)


def test_no_file_is_left_out(shared):
    found = {path.name for path in (shared / "data").glob("*.fits*")}
    assert found == {*COUPLINGS, PRINT_THROUGH, FLAT, TIES, GAINS, MASK, PUPIL}


@pytest.mark.parametrize("name", COUPLINGS)
def test_an_influence_function_has_its_known_coupling(tiny_with, data, name):
    influence = tiny_with(mirror={"influence": data(name)}).mirrors[0].influence
    middle = len(influence.values) // 2
    assert (influence.centre, influence.samples_per_pitch) == ((middle, middle), 10)
    assert influence.values.dtype.isnative
    assert influence.values[middle, middle] == 1
    assert influence.values[middle, middle + 10] == pytest.approx(COUPLINGS[name], abs=1e-3)


@pytest.mark.parametrize("name", [PRINT_THROUGH, FLAT, PUPIL])
def test_a_surface_is_no_influence_function(tiny_with, data, name):
    with pytest.raises(BenchError, match=r"mirror\[0\].influence.*not an influence function"):
        tiny_with(mirror={"influence": data(name)})


def test_romans_flat_map_becomes_volts_about_the_bias(tiny_with, data):
    with pytest.raises(BenchError, match=r"flat_map.*states no unit"):
        tiny_with(mirror=ROMAN | {"flat_map": data(FLAT)})
    limits = tiny_with(mirror=ROMAN | {"flat_map": {"file": data(FLAT), "unit": "m"}})
    volts = limits.mirrors[0].limits.to_device(np.zeros((48, 48)))
    np.testing.assert_allclose(volts, 50 + fits.getdata(data(FLAT)) / 4e-9, atol=55 / 2**16)


def test_a_flat_map_in_metres_called_nanometres_is_refused(tiny_with, data):
    with pytest.raises(BenchError, match=r"flat_map.*is the unit right"):
        tiny_with(mirror=ROMAN | {"flat_map": {"file": data(FLAT), "unit": "nm"}})


def test_the_tie_map_holds_its_one_dead_actuator(tiny_with, data):
    limits = tiny_with(mirror=ROMAN | {"tie_map": data(TIES)}).mirrors[0].limits
    assert np.argwhere(limits.enforce(np.full((48, 48), 1e-8)) == 0).tolist() == [[36, 24]]


def test_hicats_gains_move_each_good_actuator_and_no_weak_one(tiny_with, data):
    bench = tiny_with(mirror=KILO | {"gain_map": data(GAINS), "actuator_mask": data(MASK)})
    limits, gains = bench.mirrors[0].limits, fits.getdata(data(GAINS))
    present = fits.getdata(data(MASK)) == 1
    good = present & (gains > 0.05 * np.median(gains[present]))
    assert present.sum() == 952 >= good.sum() + 12
    assert f"{952 - good.sum()} actuators" in bench.notes[0]
    volts = limits.to_device(np.full((34, 34), 10e-9))
    np.testing.assert_allclose(volts[good], 140 + 10e-9 / gains[good])
    assert set(volts[present & ~good]) == {140}
    assert set(volts[~present]) == {0}


def test_hicats_files_in_the_wrong_role_are_refused(tiny_with, data):
    in_metres = {"actuators": [34, 34]}
    flat = KILO | {"gain_m_per_v": 8e-9}
    for keys, reason in [
        (in_metres | {"gain_map": data(GAINS)}, "would need voltage_range_v"),
        (KILO | {"gain_map": {"file": data(GAINS), "unit": "nm/V"}}, "header says 'meter/volt'"),
        (flat | {"flat_map": {"file": data(GAINS), "unit": "m"}}, "header says 'meter/volt'"),
        (in_metres | {"actuator_mask": data(GAINS)}, "1 for each actuator"),
        (in_metres | {"tie_map": data(MASK)}, "ties most of the actuators together"),
        ({"actuator_mask": data(MASK)}, r"\[34, 34\], but mirror\[0\].actuators is \[12, 12\]"),
    ]:
        with pytest.raises(BenchError, match=reason):
            tiny_with(mirror=keys)


def test_the_gzipped_pupil_spans_the_beam(tiny_with, data):
    bench = tiny_with(pupil={"mask": data(PUPIL)})
    np.testing.assert_array_equal(bench.pupil.values, fits.getdata(data(PUPIL)))
    assert bench.pupil.sample_m == pytest.approx(bench.diameter_m / 256)
