"""More tables for the tiny bench, to give to `tiny_with`."""

import json


def table(kind, **keys):
    return f"\n[[{kind}]]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())


def second_mirror(**keys):
    usual = {"actuators": [12, 12], "pitch_m": 400e-6, "distance_m": 0.3, "stroke_m": 400e-9}
    return table("mirror", name="dm2", **usual | keys)


def second_band(name="red", wavelength_m=660e-9):
    return table("band", name=name, wavelength_m=wavelength_m, peak_e_per_s=1e8)
