"""What every layer needs: arrays, powers of a matrix, rounds, typed dictionaries and the operating system."""
