"""A law for use outside a run. Apart from `programs/`, it has no socket or clock, and needs only NumPy.

| file | job |
| --- | --- |
| `controller`, `aggregator` | The two halves of any law that can be exported, with their input checked |
| `exported` | All that those two need of a scenario |
| `law_file`, `exporting` | The same as the keys of a file, and the writing of that file |
| `study` | What that file holds beside the law, for a simulated plant and for a report |
| `saving`, `roster` | A controller's state as JSON, and which agents an aggregator takes to be there |
| `mat_file` | The file's keys for MATLAB and Octave |
| `c_source`, `c_text`, `c_self_test`, `c/` | The law as C: its constants, its self-test and the templates |
| `programs/` | The commands `device` and `aggregator`, which add a broker, the wall clock and a log |
| `messages` | Reports and broadcasts as dictionaries |
"""
