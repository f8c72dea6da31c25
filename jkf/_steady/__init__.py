"""The steady state: the Riccati equation, the modes of F, and the filter with a fixed gain."""
