"""The .mat file keeps every old key, and reads in Octave as it does in SciPy."""

import io
import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tomli_w
from support import VEHICLE, program, scenario

import h2coord
from h2coord.devices.mat_file import as_mat

NAMES = ["Größe θ (m/s²)", "電池 🔋"]
KINDS = {
    "kinds": [
        {"name": "Lkw ü", "count": 3, "weights": [1, 2, 1], "plant": VEHICLE | {"state_names": NAMES}},
        {"name": "car", "count": 2, "plant": VEHICLE | {"input_names": ["Δv"]}},
    ],
    "exchange": {"period": 0.2, "delay": 0.3, "penalty": 2},
    "run": {"tick": 0.1},
}


def for_savemat(key, value):
    """As the first releases gave their keys to SciPy."""
    if isinstance(value, dict):
        return {field: for_savemat(field, entry) for field, entry in value.items()}
    if key == "kinds":
        return np.array([for_savemat("kind", kind) for kind in value], object)
    return value if isinstance(value, str) else np.array(value, object if key.endswith("_names") else float)


def assert_holds(new, old):
    assert new.shape == old.shape
    if old.dtype.names:
        for field in old.dtype.names:
            assert_holds(new[field], old[field])
    elif old.dtype == object:
        for new_entry, old_entry in zip(new.flat, old.flat, strict=True):
            assert_holds(new_entry, old_entry)
    else:
        np.testing.assert_array_equal(new, old, strict=True)


@pytest.mark.parametrize("given", [KINDS, "batteries", "demo"], ids=["kinds", "batteries", "demo"])
def test_scipy_reads_each_key_as_if_savemat_had_written_it(given):
    keys = json.loads(h2coord.export(given, "law.json").read_text())
    old_keys = {key: value for key, value in keys.items() if key not in ("scenario", "simulation")}
    scipy.io.savemat("old.mat", for_savemat("law", old_keys), oned_as="column")
    old = scipy.io.loadmat("old.mat")
    new = scipy.io.loadmat(h2coord.export(given, "law.mat"))
    for key in old_keys:
        assert_holds(new[key], old[key])

    data = as_mat(keys | {"scenario": "text", "simulation": {"Bw": [[1]]}})
    assert scipy.io.loadmat(io.BytesIO(data)).keys() == new.keys()


@pytest.mark.slow
def test_octave_reads_whole_names_and_can_count_from_one():
    octave = program("octave-cli")
    keys = json.loads(h2coord.export(KINDS, "law.json").read_text())
    Path("Flöte.toml").write_text(tomli_w.dumps(KINDS), encoding="utf-8")
    h2coord.export("Flöte.toml", "law.mat")
    h2coord.export(scenario({"exchange.penalty": 1}), "one.mat")
    script = r"""
        law = load('law.mat'); kind = law.kinds{1}; one = load('one.mat');
        printf('%s\n', law.format, law.name, kind.kind_name, kind.state_names{:}, law.kinds{2}.input_names{1});
        printf('%d', law.agent_numbers, one.private_entry); printf('\n');
        printf('%.17g\n', kind.private_gains(kind.private_entry(2), 3 + 1, 1, 2));
        hidden = [fieldnames(law); fieldnames(one)];
        printf('%s\n', strjoin(unique(hidden(cellfun(@(name) any(exist(name) == [2 3 5]), hidden)))'));
        load law.mat
        clear format version
        eval('format long'); printf('%s %d %d\n', file_format, file_version, ischar(version()));
    """
    printed = subprocess.check_output([octave, "--norc", "--no-history", "--eval", script]).decode().splitlines()
    assert printed[:7] == ["h2coord-law", "Flöte", "Lkw ü", *NAMES, "Δv", "012341111"]
    kind = keys["kinds"][0]
    assert float(printed[7]) == kind["private_gains"][int(kind["private_index"][1])][3][0][1]
    assert printed[8:] == ["format version", f"h2coord-law {keys['version']} 1"]
