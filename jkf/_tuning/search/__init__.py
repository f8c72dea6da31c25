"""The search for the optimum.

optax supplies the L-BFGS directions. The rest exists because `optax.lbfgs` alone, with its own line
search, often ends at a wrong answer from a poor start: the likelihood is flat in the logarithm of
a tiny variance, overflows for a huge one, and jumps at a gate. Hence the rescaling and the probes,
and a line search that limits its step, backs away from a failed run and notices a jump. The
measured curvature makes the stopping rule independent of the data's units.

References:
    Nocedal and Wright, "Numerical Optimization", 2nd edition, 2006, chapters 3, 7 and 8.
"""
