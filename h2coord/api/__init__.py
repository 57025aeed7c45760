"""The public face in Python: the functions of `h2coord`, and the objects that they return.

Read `functions` first. The public docstrings here are the text of docs/reference/api.md.

    functions   `run`, `start`, `sweep`, `compare`, `limit` and `load_result`
    handle      `Run`, which watches and steers a run that is under way
    viewing     `Result`, `Sweep` and `Comparison`, with their figures, tables and reports
    local_loops a design's local loop, as a python-control system
    client      `connect`, with which an asyncio program takes the place of an agent
    relays      `relay`, which impairs another program's MQTT or ZeroMQ messages
"""
