"""Start, watch and stop a run's processes, here or on Dask, and collect what they measured.

The launcher starts one hub process, which forks the workers. So nothing that `hub_process` or `host`
imports may import SciPy.
"""
