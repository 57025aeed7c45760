"""The public face in Python: the functions of `h2coord`, and the objects that they return."""
