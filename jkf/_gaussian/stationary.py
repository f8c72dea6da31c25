"""The prior that a stable model settles to by itself."""

from jkf._base.records import Record


class Stationary(Record):
    """A prior for a stable linear model: the distribution that its state keeps from row to row.

    Its mean solves m = F m + q_mean, and its covariance P = F P F' + Q. It follows the model, so it
    changes as `tune` or `fit` moves F and Q, and derivatives pass through it. F, Q and `q_mean`
    must be constant, and no input may drive the state.

    It can also be the `rest` of a `Diffuse` prior, if the unknown components do not drive the
    others.

    Examples:
        >>> model = jkf.LinearModel(F=0.5, Q=3, H=1, R=1, prior=jkf.Stationary())
        >>> jkf.predict(model, model.prior).cov.round(3).tolist()
        [[4.0]]
    """
