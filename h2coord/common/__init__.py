"""What every layer needs. Read `arrays` first, as the other files use its types.

arrays          names for the kinds of array, and a little arithmetic
matrix_powers   a linear plant's flow and noise over any number of ticks
rounds          the rounds that pass from the hub to a law's aggregator
field_dict      typed records that are still dictionaries
pipes           a child process with private pipes
system          all that differs between Linux, macOS and Windows
"""
