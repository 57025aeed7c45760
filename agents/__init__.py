"""Plant stepping, noise, the laws and the worker. Workers import this, so it never imports SciPy."""
