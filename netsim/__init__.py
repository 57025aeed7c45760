"""The simulated network: it enforces the period and the delay, and impairs each link as the scenario says.

Read `shim` first, and then `impairments`.

    shim          says when each report arrives, and holds each broadcast until it is due
    deliveries    which agents get a broadcast on the same tick, and so share a parcel
    links         one direction of all the links: which rules are in force, and so which impairments a message meets
    impairments   a class for each thing that can happen to a message, and the `Fate` that they decide together
    media         one channel that the reports share, by TDMA, slotted ALOHA or CSMA
    latency       the distributions and traces of latency
    streams       the random numbers, keyed so that no draw depends on any other
    tally         the counts of messages sent, delivered and dropped
    message_log   messages.csv, with a row for each message of a traced agent
    relaying/     the same impairments on the real clock, in front of another program's broker or publisher
"""
