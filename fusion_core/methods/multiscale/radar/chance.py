"""A permutation test: do the passes explain the changes between fine images better than they do with shuffled dates?

Unlike a trial on hidden images, it needs only two of them. Radar that tells nothing passes it one time in twenty.
"""

import numpy as np

from fusion_core.methods.multiscale.loops.radar import STATES
from fusion_core.methods.multiscale.radar.backscatter import Backscatter

_SHUFFLES, _PIXELS = 19, 512
# Haze and rain move whole images, so this share of each image's mean change is taken off. The rest is kept, since it
# is all the change that there is in an area of one crop.
_IMAGE_SHARE = 0.8


def beats_chance(backscatter: Backscatter, decibels: list[np.ndarray], days: np.ndarray, values: np.ndarray) -> bool:
    """Whether the passes' true dates do better than every shuffle. ``values`` is ``(image, pixel)``, on ``days``."""
    some = slice(None, None, -(-values.shape[1] // _PIXELS))
    decibels, values = [own[:, some] for own in decibels], values[:, some]
    pass_days = np.unique(np.concatenate([looks.days for looks in backscatter.looks]))

    def explained(new_days: np.ndarray) -> float:
        moved = tuple(one._replace(days=new_days[np.searchsorted(pass_days, one.days)]) for one in backscatter.looks)
        return _explained(backscatter._replace(looks=moved).states(decibels, days).series, values)

    random, own = np.random.default_rng(1), explained(pass_days)
    return all(explained(random.permutation(pass_days)) < own for _ in range(_SHUFFLES))


def _explained(states: np.ndarray, values: np.ndarray) -> float:
    """The sum of squares that the changes of the states explain, in those from each clear value to the next."""
    is_seen = (states[:, STATES] > 0) & ~np.isnan(values)
    layers = np.concatenate([states[:, :STATES], values[:, None]], axis=1)
    previous = np.maximum.accumulate(np.where(is_seen, np.arange(len(values))[:, None], -1))[:-1, None]
    is_known = is_seen[1:, None] & (previous >= 0)
    changes = np.where(is_known, layers[1:] - np.take_along_axis(layers, previous, axis=0), 0)
    means = changes.sum(axis=2, keepdims=True) / np.maximum(is_known.sum(axis=2, keepdims=True), 1)
    changes -= _IMAGE_SHARE * is_known * means
    products = np.einsum("iap,ibp->ab", changes, changes, dtype=float)
    return float(products[-1, :-1] @ np.linalg.lstsq(products[:-1, :-1], products[-1, :-1], rcond=1e-4)[0])
