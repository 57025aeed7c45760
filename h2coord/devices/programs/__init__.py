"""`h2coord device` and `h2coord aggregator`: programs that run an exported law over an MQTT broker.

Tick k is at k × the tick's length after the start of 1970, by each machine's own clock. So the programs share no start.

    on tick k        a device reads its plant, reports if k is a stamp, and applies its input
    half a tick on   the aggregator closes the rounds that are over, and their broadcasts serve from tick k + 1

| file | job |
| --- | --- |
| `device`, `aggregator` | What each program does on a tick. Neither touches a socket or a clock |
| `base` | What the two share: the law, the topics, and the checks on a message that comes in |
| `running` | The loop that follows the wall clock, and stops on a signal |
| `broker` | The connection, which reconnects by itself |
| `plants` | What a device reads and drives |
| `log` | The bounded files from which `h2coord report` makes a report |
"""
