"""What the user declares, checked and normalised once, when it is passed in."""
