"""Running the user's own laws and plants in a worker: loading them, naming them in errors, and seeding them."""
