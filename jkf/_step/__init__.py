"""One row of the filter, built from three kinds of part that know nothing of time.

A lineariser replaces a nonlinear f or h by an affine map. A form does the arithmetic on the
covariance. An outlier rule decides how much weight a surprising measurement gets.
"""
