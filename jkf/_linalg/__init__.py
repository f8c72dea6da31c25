"""Products, factorisations and solves. They accept singular covariances and ignore units."""
