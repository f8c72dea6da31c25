"""Where states and measurements live.

A space is any object with two functions: `plus(x, dx)` moves a value by an error, and
`minus(a, b)` is the error that moves `b` to `a`. Covariances are in those error coordinates.
"""

from jkf.spaces._angles import Angles
from jkf.spaces._plain import from_plain, to_plain
from jkf.spaces._product import Product
from jkf.spaces._se2 import SE2
from jkf.spaces._se3 import SE3, SE23
from jkf.spaces._so3 import SO3
from jkf.spaces._space import Space

__all__ = ["SE2", "SE3", "SE23", "SO3", "Angles", "Product", "Space", "from_plain", "to_plain"]


def __dir__() -> list[str]:
    return __all__
