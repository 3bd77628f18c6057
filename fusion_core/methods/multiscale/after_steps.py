"""Forecast a pixel that has lately stepped, from its last clear image on.

The forecast of μ + r is for the land as it was. A pixel that has lost its vegetation has lost that season with it, and
stays at its last value. After any other sudden step it does so for some weeks, since the coarse signal is still
catching up with the step, or is being forecast back to its old level.
"""

import numpy as np

from fusion_core.methods.multiscale.jumps import AFTER, LAST, LATER
from fusion_core.methods.multiscale.loops.filters import blur
from fusion_core.methods.multiscale.steps import Steps, rising
from fusion_core.tiling import Window

# The share of the forecast change that a pixel which is held still makes.
_CHANGE_LEFT = 0.05
# Between these days from its last image, the pixel comes to follow the forecast again, since it may have been sown.
_REGROWTH_DAYS = 60, 150
# The same after any other step.
_CATCHING_UP_DAYS = 16, 60
# The share of the forecast's variance that a pixel keeps, once a second image has confirmed the loss.
_VARIANCE_LEFT = 0.25
# The blur that carries the doubt about a step to the pixels beside it. It must stay within the kriging's reach.
_NEIGHBOURHOOD = 1, 2, 4


def hold_new_levels(
    values: np.ndarray,
    variance: np.ndarray,
    days: np.ndarray,
    steps: Steps,
    image_days: np.ndarray,
    offsets: np.ndarray,
    last_image: np.ndarray,
) -> None:
    """Change the ``(day, y, x)`` forecast of the pixels whose ``last_image`` is among the three after a step."""
    steps = steps.take(np.flatnonzero(steps.images[LAST] == last_image.ravel()[steps.pixel]))
    pixels, first, entry = np.unique(steps.pixel, return_index=True, return_inverse=True)

    def greatest(of_each_step: np.ndarray) -> np.ndarray:
        result = np.zeros(len(pixels), np.float32)
        np.maximum.at(result, entry, of_each_step.astype(np.float32))
        return result

    loss, unsettled = greatest(steps.loss), greatest(steps.unsettled)
    confirmed_loss = greatest(steps.loss * (steps.images[LATER] > steps.images[AFTER]))
    recent_step = greatest(steps.probability * steps.sudden * (steps.images[LATER] == steps.images[LAST]))
    last = steps.images[LAST, first]
    last_value, last_day = steps.values[LAST, first] - offsets[last], image_days[last]
    for t in np.flatnonzero(days >= last_day.min(initial=np.inf)):
        at = np.flatnonzero(last_day <= days[t])
        ahead, change = days[t] - last_day[at], values[t].take(pixels[at]) - last_value[at]
        in_force = 1 - rising(ahead, _REGROWTH_DAYS)
        held = (1 - _CHANGE_LEFT) * np.maximum(
            in_force * loss[at], (1 - rising(ahead, _CATCHING_UP_DAYS)) * recent_step[at]
        )
        kept = variance[t].take(pixels[at]) * (1 - (1 - _VARIANCE_LEFT) * in_force * confirmed_loss[at] * (ahead > 0))
        values[t].put(pixels[at], last_value[at] + (1 - held) * change)
        variance[t].put(pixels[at], kept + held * (1 - held) * change**2 + unsettled[at])


def widen_beside_steps(
    variance: np.ndarray,
    days: np.ndarray,
    steps: Steps,
    image_days: np.ndarray,
    last_image: np.ndarray,
    core: Window,
    shape: tuple[int, int],
) -> None:
    """Widen the interval of a pixel that has been cloudy ever since the pixels beside it stepped.

    ``steps`` are those of the whole scene, of this ``shape``. ``variance`` and ``last_image`` are of its ``core``.
    """
    steps = steps.take(np.flatnonzero((steps.probability > 0) & (steps.images[LATER] == steps.images[LAST])))
    squares, layers = steps.probability * steps.size**2, np.zeros((2, shape[0] * shape[1]), np.float32)
    np.add.at(layers[0], steps.pixel, squares)
    np.add.at(layers[1], steps.pixel, squares * (steps.images[AFTER] - np.float32(len(image_days))))
    square, weighted_image = blur(layers.reshape(2, *shape), *_NEIGHBOURHOOD)[(..., *core.slices)]
    y, x = np.nonzero((square > 0) & (last_image >= 0))
    images_missed = (weighted_image[y, x] / square[y, x] + len(image_days) - last_image[y, x]).clip(0, 1)
    y, x, doubt = (part[images_missed > 0] for part in (y, x, images_missed * square[y, x]))
    last_day, next_day = image_days[last_image[y, x]], image_days[np.minimum(last_image[y, x] + 1, len(image_days) - 1)]
    for t in np.flatnonzero(days > last_day.min(initial=np.inf)):
        variance[t, y, x] += doubt * ((days[t] - last_day) / np.maximum(next_day - last_day, 1)).clip(0, 1)
