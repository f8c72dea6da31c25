"""Ways to carry a covariance through the prediction and the update."""

from jkf._step.forms.covariance import CovarianceForm
from jkf._step.forms.information import InformationForm
from jkf._step.forms.square_root import SqrtForm
from jkf._step.protocols import Form

# The forms that `Method(form=...)` can name.
FORMS: dict[str, Form] = {
    "joseph": CovarianceForm(),
    "standard": CovarianceForm(joseph=False),
    "sqrt": SqrtForm(),
    "information": InformationForm(),
}
