"""Plants from files and from other libraries' objects."""

import json
import struct
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse
from support import BASE, VEHICLE, cli, scenario

import h2coord
from h2coord import ScenarioError

A, Bw, B, C, D = (np.array(VEHICLE[name]) for name in ("A", "Bw", "Bu", "Cz", "Dzu"))
WEIGHTS = {"Q": C.T @ C, "R": D.T @ D, "N": C.T @ D}
SAVE = {
    ".mat": scipy.io.savemat,
    ".npz": lambda path, variables: np.savez(path, **variables),
    ".json": lambda path, variables: Path(path).write_text(
        json.dumps({k: np.asarray(v).tolist() for k, v in variables.items()})
    ),
}


def from_file(variables, suffix=".mat", **keys):
    SAVE[suffix](f"plant{suffix}", variables)
    return scenario({"plant": {"file": f"plant{suffix}", **keys}})


def assert_is_the_vehicle(found):
    assert found.design.total_cost == pytest.approx(scenario().design.total_cost, rel=1e-12)


@pytest.mark.parametrize("suffix", SAVE)
@pytest.mark.parametrize(
    ("variables", "note"),
    [
        (VEHICLE, "Bw = Bw, Bu = Bu, Cz = Cz, Dzu = Dzu"),
        ({"A": A, "B": B, "C": C, "D": D}, "Bu = B, Cz = C, Dzu = D"),
        (
            {"A": A, "B1": Bw, "B2": B, "C1": C, "D12": D, "C": A, "Q": A, "R": 5},
            "Bw = B1, Bu = B2, Cz = C1, Dzu = D12",
        ),
        ({"A": A, "B": B, "C": A, **WEIGHTS}, "Bu = B, Q = Q, R = R, N = N"),
    ],
)
def test_usual_names_are_understood_and_reported(suffix, variables, note):
    found = from_file(variables, suffix)
    assert_is_the_vehicle(found)
    assert found.notes[0] == f"From plant{suffix}: A = A, {note}."


def test_sparse_and_narrow_integer_matrices_in_a_struct():
    matrices = {"A": scipy.sparse.csc_matrix(A), "B": B.astype(np.uint8), "C": (40 * C).astype(np.int8), "D": 40 * D}
    assert from_file({"sys": matrices}).design.total_cost == pytest.approx(1600 * scenario().design.total_cost)


def test_the_user_names_variables_and_keys_win():
    assert_is_the_vehicle(
        from_file({"F": A, "G": B, "Bw": 9 * Bw, "H": C, "J": D}, A="F", Bu="G", Cz="H", Dzu="J", Bw=Bw)
    )
    assert_is_the_vehicle(from_file({"A": A, "B": B, **WEIGHTS, "R": 77}, R=1))


def test_an_r_with_no_q_is_never_taken_for_a_weight():
    variables = {"A": A, "B": B, "C": [[1, 0]], "R": 123, "S": A}
    with pytest.raises(ScenarioError, match=r'R comes without a Q.*Cz = "C" and R = "I"'):
        from_file(variables)
    np.testing.assert_allclose(from_file(variables, Cz="C", R="I").plant.weight, np.diag([1, 0, 1]))


@pytest.mark.parametrize(
    ("variables", "keys", "message"),
    [
        ({"A": A, "B": B, "C": C, "D": D, **WEIGHTS}, {}, 'either could be the cost. Write Q = "Q" or Cz = "C"'),
        ({"A": A, "B": B, "Q": C.T @ C, "R": 1, "S": C.T @ D}, {}, 'N = "S"'),
        ({**VEHICLE, "E": np.diag([1, 0])}, {}, "descriptor"),
        ({**VEHICLE, "Ts": 0.1}, {}, "Ts = 0.1.*discrete time.*d2c"),
        ({**VEHICLE, "A": A + 1j}, {}, "taken from A in plant.mat, it has complex entries"),
        ({"A": A, "G": B}, {}, "plant.Bu.*missing.*It holds: A, G"),
        (VEHICLE, {"Bu": "Buu"}, "no such variable. Did you mean Bu"),
        ({"A": -A, "B": B}, {}, "Assumption A1"),
        ({**VEHICLE, "A": scipy.sparse.csc_matrix((10**6, 10**6))}, {}, "1000000 × 1000000, and the limit"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_fix(variables, keys, message):
    with pytest.raises(ScenarioError, match=message):
        from_file(variables, **keys)


def matlab_object():
    """A MAT-file that holds `sys`, of class `ss`, as the opaque element that MATLAB writes for one."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def array(array_class, *parts):
        return element(14, element(6, struct.pack("<II", array_class, 0)) + b"".join(parts))

    reference = array(
        13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, struct.pack("<I", 0xDD000000))
    )
    opaque = array(17, element(1, b"sys"), element(1, b"MCOS"), element(1, b"ss"), reference)
    return b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM" + opaque


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("p.mat", matlab_object(), "ss model.*ssdata"),
        ("p.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM", "cannot be read as a MATLAB file"),
        ("p.mat", b"junk" * 50, "cannot be read as a MATLAB file"),
        ("p.npz", b"junk", "numpy.savez"),
        ("p.json", b"{", "not valid JSON"),
        ("p.json", b"[1]", "named matrices"),
        ("p.xlsx", b"", "must be a .mat, .npz or .json"),
    ],
)
def test_a_file_that_cannot_be_read_says_what_to_do(name, content, message):
    Path(name).write_bytes(content)
    with pytest.raises(ScenarioError, match=message):
        scenario({"plant": {"file": name}})


def test_an_npz_is_never_unpickled():
    with pytest.raises(ScenarioError, match="allow_pickle"):
        from_file({**VEHICLE, "note": np.array({}, object)}, ".npz")


def test_numbers_that_were_exported_as_text():
    assert_is_the_vehicle(from_file({name: np.array(rows).astype(str) for name, rows in VEHICLE.items()}, ".json"))


@pytest.mark.parametrize("make", [control.ss, scipy.signal.StateSpace])
def test_state_space_objects(make):
    assert_is_the_vehicle(h2coord.load({**BASE, "plant": make(A, B, C, D)}))
    output_only = scenario({"plant": {"system": make(A, B, [[2, 0]], 0), "R": 9}})
    np.testing.assert_allclose(output_only.plant.weight, np.diag([4, 0, 9]))
    held = scipy.signal.cont2discrete((A, B, C, D), 0.1)[:4]
    assert_is_the_vehicle(h2coord.load({**BASE, "plant": make(*held, dt=0.1)}))
    with pytest.raises(ScenarioError, match="does not say its step"):
        h2coord.load({**BASE, "plant": make(*held, dt=True)})


def test_a_transfer_function_is_told_to_convert():
    with pytest.raises(ScenarioError, match=r"control\.ss"):
        h2coord.load({**BASE, "plant": control.tf(1, [1, 1])})


def test_paths_are_relative_to_the_scenario_and_the_output_says_what_was_taken():
    Path("study").mkdir()
    SAVE[".mat"]("study/plant.mat", {"A": A, "B": B, "C": C, "D": D})
    Path("study/s.toml").write_text('[plant]\nfile = "plant.mat"\n[agents]\ncount = 2\n')
    shown = cli("design", "study/s.toml").stdout
    assert "Bu = B, Cz = C, Dzu = D" in shown
    assert "Bw = Bu" in shown


@pytest.mark.parametrize("suffix", SAVE)
@pytest.mark.parametrize(("name", "stored"), [("G'", B.T), ("-G", -B), ("-G'", -B.T), ("-G(1:1, :)'", -B.T)])
def test_a_variable_may_be_negated_and_transposed(suffix, name, stored):
    found = from_file({"A": A, "G": stored, "Bw": Bw, "C": C, "D": D}, suffix, Bu=name)
    np.testing.assert_array_equal(found.resolved["plant"]["Bu"], B)
    assert f"Bu = {name}, Cz = C" in " ".join(found.notes)


def test_a_negated_field_still_chooses_its_struct():
    model = {"A": scipy.sparse.csc_matrix(-A.T), "B": B, "Bw": Bw, "C": C, "D": D}
    found = from_file({"lon": model, "lat": model | {"B": 2 * B}}, A="-lon.A'")
    assert_is_the_vehicle(found)
    assert "From lon in plant.mat: A = -A', " in " ".join(found.notes)


def test_a_negated_output_does_not_take_a_feedthrough_of_the_other_sign():
    variables = {"A": A, "B": B, "Bw": Bw, "C": -C, "D": -D}
    with pytest.raises(ScenarioError, match="Dzu: this matrix is missing"):
        from_file(variables, Cz="-C")
    found = from_file(variables, Cz="-C", Dzu="-D")
    assert_is_the_vehicle(found)
    assert "taken as 0" not in " ".join(found.notes)


def test_a_cross_weight_is_asked_about_beside_a_transposed_input():
    variables = {"A": A, "B": B.T, "Bw": Bw, "Q": WEIGHTS["Q"], "R": WEIGHTS["R"], "S": -WEIGHTS["N"]}
    with pytest.raises(ScenarioError, match="S may be a cross weight"):
        from_file(variables, Bu="B'")
    assert_is_the_vehicle(from_file(variables, Bu="B'", N="-S"))
