"""A run's typed summary, how it is made from the measurements, and its folder.

| file | job |
| --- | --- |
| `summary` | The fields of a summary and of the traces |
| `summarise` | Makes the summary from a run's record. Read this first |
| `expectation` | What the scenario says that the run should cost, or why that is not known |
| `window`, `responses` | The parts of an exact prediction that all laws share |
| `model_error` | The exact prediction for true plants that differ from the design's |
| `no_exchange` | What the fleet would cost with no exchange |
| `trend` | Whether the measured cost grows or has not settled |
| `run_warnings`, `network_warnings` | The warnings about the measured cost, and about the network |
| `writer` | Turns a record into a result and saves it, in the launcher or in the hub |
| `stored` | A result in memory, and the files that it is saved as |
| `folders` | Writes files and folders so that they are either complete or absent |
| `formats`, `tables` | JSON and a folder's header; CSV, MATLAB and pandas |
"""
