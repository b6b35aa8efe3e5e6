"""The ufuncs that are short formulas in the interpreter's own operations."""

import math
from collections.abc import Callable

from hesimstats.compiler.graph import Graph, Value


def _erfcx(g: Graph, x: Value) -> Value:
    upper = g("erfcx_positive", g("absolute", x))
    lower = g("subtract", g("multiply", 2.0, g("exp", g("multiply", x, x))), upper)
    return g("where", g("less", x, 0.0), lower, upper)


def _log_ndtr(g: Graph, z: Value) -> Value:
    # The smaller tail is scale * exp(power).
    scale = g("multiply", 0.5, g("erfcx_positive", g("multiply", g("absolute", z), 0.5**0.5)))
    power = g("multiply", g("multiply", z, z), -0.5)
    upper = g("log1p", g("negative", g("multiply", scale, g("exp", power))))
    return g("where", g("less", z, 0.0), g("add", g("log", scale), power), upper)


def _ndtri_exp(g: Graph, x: Value) -> Value:
    # From the smaller tail, which keeps its digits. SciPy's own is for where exp(x) underflows.
    is_lower = g("less", x, -math.log(2))
    z = g("ndtri", g("where", is_lower, g("exp", x), g("negative", g("expm1", x))))
    near = g("where", is_lower, z, g("negative", z))
    return g("where", g("less", x, -700.0), g.raw("function", x, detail="ndtri_exp"), near)


FORMULAS: dict[str, Callable[..., Value]] = {
    "positive": lambda g, x: x,
    "fabs": lambda g, x: g("absolute", x),
    "square": lambda g, x: g("multiply", x, x),
    "reciprocal": lambda g, x: g("divide", 1.0, x),
    "power": Graph.power,
    "float_power": Graph.power,
    "exp2": lambda g, x: g.power(g.constant(2.0), x),
    "greater": lambda g, x, y: g("less", y, x),
    "greater_equal": lambda g, x, y: g("less_equal", y, x),
    "logical_not": lambda g, x: g("equal", x, 0.0),
    "logical_xor": lambda g, x, y: g("not_equal", g("equal", x, 0.0), g("equal", y, 0.0)),
    "sign": lambda g, x: g("subtract", g("less", 0.0, x), g("less", x, 0.0)),
    "isinf": lambda g, x: g("equal", g("absolute", x), math.inf),
    "isfinite": lambda g, x: g("less", g("fmin", g("absolute", x), math.inf), math.inf),
    "expit": lambda g, x: g("divide", 1.0, g("add", 1.0, g("exp", g("negative", x)))),
    "erfcx": _erfcx,
    "log_ndtr": _log_ndtr,
    "ndtri_exp": _ndtri_exp,
    "xlogy": lambda g, x, y: g("times", x, g("log", y)),
    "xlog1py": lambda g, x, y: g("times", x, g("log1p", y)),
    "logaddexp": lambda g, x, y: g(
        "add",
        g("maximum", x, y),
        g("log1p", g("exp", g("fmin", g("negative", g("absolute", g("subtract", x, y))), 0.0))),
    ),
}
