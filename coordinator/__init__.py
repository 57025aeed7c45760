"""The hub: the process between the workers, which holds the network, the aggregator and the clock.

Read `hub` first, and then `exchange` and `virtual`.

    hub         The dealings with the workers, from the handshake to the goodbye.
    exchange    The way from reports to broadcasts: uplink, aggregator and downlink.
    rounds      When each round closes, and with which reports.
    virtual     The virtual clock, which runs as fast as the workers go.
    realtime    The real clock.
    grants      The frames that carry broadcasts to the workers.
    membership  Slots: which worker runs which agents, and who may join.
    faults      Rejected messages and the transport's troubles.
    observer    What the hub needs of the code that runs it.
"""
