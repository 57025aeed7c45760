"""The aggregator, membership, the clocks and the hub."""
