"""Read and check what the user wrote, and turn it into a `Scenario`. Seconds become ticks here.

Read `table` first, which is how every key is read, and then `scenario`, which reads the tables in turn.

    loading           `load` and `design`, the public functions
    source            the document before it is checked: a file, an example or a mapping, with overrides
    scenario          the checked `Scenario`, and the order in which its tables are read
    writing           a checked scenario as TOML again
    remarks           notes and warnings about a scenario that is valid

    table             one table: unknown keys, refusals, and the record of what was read
    values, matrices  parsers for single values and for matrices
    limits            the largest sizes that are accepted
    files/            data files: models, columns of numbers and latency traces

    plants            [plant], with `plant_matrices` to find each matrix
    unlike_plants     [plant] where its entries differ by agent
    parameters        the table of the agents' parameters, with `expressions` for the arithmetic on it
    state_limits      that key of [agents]
    platoon           [platoon]
    kinds             [[kinds]]
    agents            [agents], with `members` for values that differ by agent and `series` for those that vary in time
    exchange          [exchange], except for its times
    timing            the times of [exchange] and [run]
    options           the rest of [run]
    network           [network], with `latency` and `medium` for those keys, and `relay_links` for a relay's links
    plugins           keys that name the user's own code
    true_models       a true plant that is a class or an FMU, and its parameters

    law_design        the design that every law is given
    model_error       the loop round the true plants, and the design's figures for them
    set_point         the set-point, tick by tick
"""
