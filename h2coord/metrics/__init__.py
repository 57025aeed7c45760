"""What a run measures: costs, ages and their statistics. Read `recorder` first, and then `receptions`.

In each worker, and so with no import of SciPy:

    meter       Turns the agents' signals into measurements.
    held        Follows which broadcast each agent holds.
    receptions  The log of who received which broadcast when.
    news        The news in a stretch of that log, and the ages that follow.
    columns     Names the columns of the packed arrays.
    lateness    How late things happened on the real clock.

In the hub:

    recorder    Combines the workers' measurements.
    unpacking   Checks one measurement, and turns its bytes into arrays.
    samples     Measures for an external agent, which sends only raw samples.
    statistics  Running means with their errors, and the size of a signal.
    close_up    A short stretch of the traces at every tick.
    staleness   What stale reports cost, for the prediction.

For the launcher and the results:

    record      What the hub tells the launcher.
    counts      The counts and events that users see.
    inference   Intervals and tests on the batch means.
"""
