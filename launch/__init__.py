"""Start, watch and stop a run's processes, here or on Dask, and collect what they measured.

The launcher starts one hub process, which forks the workers. So only `plan` and `summary`, which stay
in the launcher, may import the scenario or SciPy.
"""
