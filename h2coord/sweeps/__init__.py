"""Grids of settings, running them, their tables, and the limits of what a design can bear.

| file | job |
| --- | --- |
| `grid` | Checks a sweep's points, and gives them common times and a fingerprint. Read this first |
| `running` | Runs the points that have not been run yet. Read this second |
| `labels` | A varied value as a cell of the table |
| `row`, `cells`, `table` | A row's columns, what fills them, and the whole table |
| `journal`, `widening` | Keep each finished run on disk, for a sweep that is resumed or is given more values |
| `closed_form`, `curves` | The exact costs that need no run, at the points and between them |
| `contention` | What a medium and retries come to in the closed form |
| `imbalance_error` | The standard error and the interval of one run's imbalance |
| `pooling`, `differences` | A point's mean over its seeds, and the paired difference between two points |
| `tolerances` | The longest delay or the highest loss that keeps a share of the benefit |
| `channel_limits` | The same with a medium or retries: how many agents can share a channel, and its best period |
| `parameter_limit` | How wrong a parameter of the true plants may be |
"""
