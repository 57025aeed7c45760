"""The shim: it enforces the period and the delay, and impairs each link as the scenario says."""
