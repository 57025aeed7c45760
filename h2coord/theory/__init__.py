"""The plant, the assumptions, the Riccati solutions and the exact costs. Nothing here does I/O.

Numbers in brackets are equations of Madjidian, Mirkin and Rantzer, and the symbols are those of
docs/explanation/theory.md. Read `local` first, which has the paper's result, and then `fleet`, which
puts a design together.

The model
    plant         one agent's matrices, and square roots of weights and covariances
    realisation   descriptor and discrete-time models, converted to a plant
    assumptions   the checks of A1 to A7

The solvers
    sampling      the exact discretisation for a held input
    riccati       the Lyapunov and Riccati equations
    stacked       sampling and Riccati equations for many unlike plants at once
    correlation   disturbances that the agents share
    sensing       the Kalman filter
    precision     the check that a figure has six good digits

The design
    local         the paper's local problem and its costs
    discrete      the settings of the exchange, and the matrices that a run needs
    mixed         the law for several kinds or a penalty
    mixed_costs   what that law costs each agent
    fleet         the whole fleet's figures
    design        those figures as users get them
    local_loop    one agent under its own gain, as a linear system

Poor networks, and transients
    steady        the long-run cost under loss and latency
    imbalance     how far lost broadcasts break the constraint
    tolerable     the poorest exchange that keeps a share of the benefit
    response      the cost of a loop with no noise

True plants that differ from the design's
    true_loop     the loop that a law closes round them, its stability and its costs
    periodic      the second moments of a loop that repeats every period
"""
