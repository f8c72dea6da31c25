"""The loops over rows and over sequences, with their gaps and statuses."""
