"""The method table. Nothing else knows a method by its name."""

from importlib import import_module
from typing import TYPE_CHECKING

from fusion_core.errors import unknown_name

if TYPE_CHECKING:
    from fusion_core.methods.base import Method

DEFAULT_METHOD = "multiscale"

# Each row is "module:attribute". Modules load on first use, so a run pays only for the kernels that it calls.
METHODS = {
    "multiscale": "multiscale:MULTISCALE",
    "kalman": "kalman:KALMAN",
    "wa": "weighted_average:WA",
    "wp": "weighted_average:WP",
    "lmgm": "lmgm:LMGM",
    "wlm": "wlm:WLM",
    "starfm": "starfm:STARFM",
    "estarfm": "estarfm:ESTARFM",
    "estarfm-kalman": "estarfm_kalman:ESTARFM_KALMAN",
    "fit-fc": "fit_fc:FIT_FC",
    "gf-sg": "gf_sg:GF_SG",
    "nearest": "baselines:NEAREST",
    "linear": "baselines:LINEAR",
    "coarse": "baselines:COARSE",
    "delta": "baselines:DELTA",
}
BASELINES = ("nearest", "linear", "coarse", "delta")
WITHOUT_COARSE = ("multiscale", "nearest", "linear")
"""The methods that can work from the fine series alone."""


def check_method(name: str) -> None:
    if not isinstance(name, str) or name not in METHODS:
        raise unknown_name("method", name, METHODS)


def find_method(name: str) -> "Method":
    check_method(name)
    module, attribute = METHODS[name].split(":")
    return getattr(import_module(f"{__name__}.{module}"), attribute)
