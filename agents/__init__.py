"""The worker, which steps its agents with any law. Workers import this folder, so it never imports SciPy.

| file | job |
| --- | --- |
| `group` | Takes a worker's agents through a tick. Read this first |
| `parts` | The linear plant, the sensor and the actuator, and the one matrix that they and a law make together |
| `products` | Multiplies that matrix into the signals of a small group or a large one |
| `true_plants`, `models` | Plants that differ from the design's: other matrices, or a Python class |
| `fmu_plants`, `fmu_process`, `fmu_host` | Plants that are FMUs, and the two sides of the process that runs an FMU |
| `buffer`, `noise` | The signals of the next few ticks, and the random numbers in them |
| `mailboxes` | The broadcasts that wait for their tick, and the reports that wait to be sent |
| `worker` | Answers each message from the hub. It has no socket and no clock |
| `loop`, `paced`, `connection` | Join a worker to a transport, on the virtual clock or the real one |
"""
