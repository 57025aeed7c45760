from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.io
from support import BASE, cli, run

import h2coord


@pytest.mark.slow
def test_a_run_goes_to_pandas_csv_and_matlab():
    result = run({"plant.state_names": ["=t (m)", "t"], "agents.weights": [1, 2, 3, 4]})
    table, traces = result.to_pandas(), result.traces
    assert list(table) == ["t", "agent", "=t (m)", "t_", result.header["inputs"][0], "age"]
    np.testing.assert_array_equal(table[table.agent == 2].iloc[:, 2:5], np.c_[traces.x[:, 2], traces.u[:, 2]])
    np.testing.assert_array_equal(result.to_pandas("agents").iloc[:, 1:3], np.c_[1:5, result.agents.measured])
    np.testing.assert_array_equal(result.to_pandas("fleet").iloc[:, :3], np.c_[traces.t, traces.cost, traces.total])
    result.save("out")
    for name in ("run.csv", "run.mat"):
        assert cli("table", "out", "--out", name).returncode == 0
    read = pandas.read_csv("run.csv")
    assert read.columns[2] == "'=t (m)"
    np.testing.assert_allclose(read, table, rtol=1e-11)
    matlab = scipy.io.loadmat("run.mat", simplify_cells=True)
    np.testing.assert_array_equal(np.c_[matlab["t"], matlab["t_m"], matlab["t_2"]], table.iloc[:, [0, 2, 3]])
    assert list(matlab["columns"]) == list(table)


def test_each_kind_has_its_own_columns():
    result = h2coord.run("power-plant", {"run.transport": "inprocess", "run.duration": 100, "run.trace_points": 50})
    table = result.to_pandas("close-up").set_index("kind")
    battery = result.traces_of("battery")
    np.testing.assert_array_equal(table.loc["battery", "charge error (%)"], battery.close_up_x.ravel())
    np.testing.assert_array_equal(table.loc["battery", "extra power (MW)"], battery.close_up_u.ravel())
    assert table.loc["battery", "gust (m/s)"].isna().all() and table.loc["turbine", "gust (m/s)"].notna().all()


def test_a_sweep_does_too_and_no_file_is_replaced_unasked():
    sweep = h2coord.sweep(BASE, {"exchange.hold": ["zoh", "optimal"], "exchange.delay": [0, 1]}, theory_only=True)
    np.testing.assert_array_equal(sweep.to_pandas()["theory"], sweep["theory"])
    matlab = scipy.io.loadmat(sweep.save_table("sweep.mat"), simplify_cells=True)
    assert list(matlab["exchange_hold"]) == ["zoh", "zoh", "optimal", "optimal"]
    np.testing.assert_array_equal(np.c_[matlab["theory"], matlab["measured"]], np.c_[sweep["theory"], [np.nan] * 4])
    Path("mine.csv").write_text("mine")
    for arguments, words in [
        (["mine.csv"], "exists"),
        (["a.xlsx"], "end in .csv or .mat"),
        (["a.csv", "fleet"], "runs"),
    ]:
        with pytest.raises(h2coord.ScenarioError, match=words):
            sweep.save_table(*arguments)
    assert Path("mine.csv").read_text() == "mine"
