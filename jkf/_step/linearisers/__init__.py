"""Ways to approximate a nonlinear f or h by an affine map near the current belief."""
