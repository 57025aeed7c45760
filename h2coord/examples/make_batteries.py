"""Write the synthetic data of the example `batteries` into a folder: `python make_batteries.py FOLDER`."""

import sys
from pathlib import Path

import numpy as np

SEED = 1
HOMES = 300
# The capacity in kWh and the power in kW of some usual sizes of home battery.
SIZES = np.array([[5, 2.5], [6.5, 3.3], [9.6, 5], [10, 3.7], [13.5, 5], [16, 7]])
INTERVAL_S = 4
DURATION_S = 4 * 3600
# The signal wanders with this time constant. Its RMS and its cut-off are shares of the fleet's power.
SIGNAL_MEMORY_S = 300
SIGNAL_SIZE = 0.6
LARGEST_CALL = 0.95


def write(folder: Path) -> None:
    rng = np.random.default_rng(SEED)
    capacity, power = SIZES[rng.integers(len(SIZES), size=HOMES)].T
    capacity = capacity * rng.uniform(0.8, 1, HOMES)  # Cells age.
    charge = rng.uniform(12, 93, HOMES)
    rows = [f"home {home},{capacity[home]:.2f},{power[home]:g},{charge[home]:.0f}" for home in range(HOMES)]
    (folder / "batteries.csv").write_text("\n".join(["name,kWh,kW,charge", *rows, ""]), "utf-8")

    decay = np.exp(-INTERVAL_S / SIGNAL_MEMORY_S)
    level = 0.0
    rows = []
    for time_s in range(0, DURATION_S, INTERVAL_S):
        call = np.clip(level, -LARGEST_CALL, LARGEST_CALL) * power.sum()
        rows.append(f"{time_s},{round(call)}")
        level = decay * level + SIGNAL_SIZE * np.sqrt(1 - decay**2) * rng.standard_normal()
    (folder / "regulation.csv").write_text("\n".join(["seconds,kW", *rows, ""]), "utf-8")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
