"""Copies of a bench file, and the hash that tells one bench from another."""

import tomllib

import numpy as np
import pytest
import tomlkit

from fpws_rt.bench import load_bench
from fpws_rt.bench.editing import edited_bench, edited_text
from fpws_sim.examples import write_example


def test_a_copy_elsewhere_keeps_its_comments_and_finds_its_files(tmp_path):
    bench = load_bench(write_example("roman", tmp_path / "first"))
    text = edited_text(bench, {("mirror", 1): {"driver": "sdk.py:Mirror"}}, tmp_path)
    (tmp_path / "copy.toml").write_text(text)
    assert "# 110 V in 16 bits" in text
    assert load_bench(tmp_path / "copy.toml").fingerprint == bench.fingerprint


@pytest.mark.parametrize("style", ["inline", "dotted"])
def test_any_style_of_toml_can_be_edited(tiny, tmp_path, style):
    def inline(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{k} = {inline(v)}" for k, v in value.items()) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(map(inline, value)) + "]"
        return tomlkit.item(value).as_string()

    keys = tomllib.loads(tiny.text)
    if style == "dotted":
        keys |= {f"camera.{key}": value for key, value in keys.pop("camera").items()}
    (tmp_path / "b.toml").write_text("\n".join(f"{k} = {inline(v)}" for k, v in keys.items()))
    changes = {
        ("camera", None): {"star_px": [15.5, 16], "flip": "y", "dark_e_per_s": None},
        ("mirror", 0): {"flip": "x", "endpoint": "tcp://127.0.0.1:1"},
    }
    edited = edited_bench(load_bench(tmp_path / "b.toml"), changes)
    assert edited.fingerprint == edited_bench(tiny, changes).fingerprint != tiny.fingerprint


def test_the_fingerprint_follows_calibrations_and_not_devices(tiny, tiny_with, tmp_path):
    assert tiny_with(camera={"endpoint": "ipc://elsewhere"}).fingerprint == tiny.fingerprint
    prints = {tiny.fingerprint}
    for height in (1, 2):
        np.save(tmp_path / "flat.npy", height * np.eye(12))
        prints.add(tiny_with(mirror={"flat_map": {"file": "flat.npy", "unit": "nm"}}).fingerprint)
    assert len(prints) == 3
