"""A law for use outside a run, with no hub, socket or clock. It imports nothing heavier than NumPy.

| file | job |
| --- | --- |
| `controller`, `aggregator` | The two halves of any law that can be exported, with their input checked |
| `exported` | All that those two need of a scenario |
| `law_file`, `exporting` | The same as the keys of a file, and the writing of that file |
| `messages` | Reports and broadcasts as dictionaries |
"""
