"""Running the user's own laws and plants in a worker: loading them, naming them in errors, and seeding them.

loader        makes the user's objects, and names the agent and the time when one fails
randomness    their random numbers
fmu_archive   reads and unpacks the file of an FMU
"""
