"""Start, watch and stop a run's processes, here or on Dask, and collect what they measured.

The launcher starts one hub process, which forks the workers. So nothing that `hub_process` or `host` imports may
import SciPy.

| file | job |
| --- | --- |
| `launcher` | Starts the hub and follows it, from the user's process. Read this first |
| `job`, `plan` | All that a run needs, as plain data, and how a scenario is turned into it |
| `setup`, `metering` | The part of a job that the workers get: the design, and what to measure |
| `preflight` | Checks the address, the keys and the limit on open files before any process starts |
| `plugins`, `local_modules`, `pickling` | Find the user's code, import it afresh, and pack it for the workers |
| `models` | Adds to the set-up what a true plant needs if it is a class with parameters or an FMU |
| `fmu_variables`, `fmu_inputs` | Which variables of an FMU are u, w and x, and what its inputs get within a tick |
| `code_digest` | Identifies the user's code, so that a sweep can tell whether a stored run is still valid |
| `hub_process`, `session` | The hub's process, and the course of one run within it |
| `supervisor`, `steering`, `logs` | What the hub tells the launcher, and what the launcher can ask of the hub |
| `processes`, `broker` | The worker processes, and the embedded MQTT broker's process |
| `termination` | What SIGTERM does to a script |
| `batch`, `cluster_runs` | A sweep's many runs, on this machine or on Dask |
| `cluster`, `host`, `dask_client` | One run's workers on Dask, and the connection to the scheduler |
"""
