"""From the logs of `h2coord device` and `h2coord aggregator` to the same result as a run gives.

See docs/how-to/logs.md.

The logs are read one program at a time, so memory grows with the ticks and not with ticks × devices. Ticks are counted
from 1970, as the programs count them, until the summary turns them into seconds from the first.

| file | job |
| --- | --- |
| `reading` | The steps in order. Read this first |
| `files` | Finds the logs, chooses the law that they are of, and holds the limits on their size |
| `law` | What the law's file says of the fleet. Its scenario is checked before it is used |
| `lines`, `programs` | A file's lines as records, and one program's records as arrays |
| `history` | When a program ran, and what happened to it |
| `timeline` | Which ticks are measured |
| `sums` | The total, the cost, the ages and the traces |
| `links` | Each message's fate and latency, and the traces that a scenario can replay |
| `findings` | All that was measured, in one record |
| `events`, `remarks`, `summary` | The events, the notes and warnings, and the result |
"""
