"""The functions that users call to filter, smooth, forecast and simulate, and their results."""
