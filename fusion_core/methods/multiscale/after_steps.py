"""Forecast a pixel beyond its clear images, if it or its neighbours have lately stepped.

The forecast of μ + r is for the land as it was. A pixel that has lost its vegetation has lost that season with it, and
is held at its last value. After any other sudden step it is held for some weeks, since the coarse signal is still
catching up with the step, or is being forecast back to its old level. A hold ends once the coarse sensor sees the
ground turn back.
"""

import numpy as np

from fusion_core.cells import CellMap
from fusion_core.methods.multiscale.jumps import AFTER, BEFORE, EARLIER, LATER, THIRD_AFTER
from fusion_core.methods.multiscale.loops.filters import blur, upsample_at
from fusion_core.methods.multiscale.step_curves import CoarseCourse, StepCurves
from fusion_core.methods.multiscale.steps import UNSETTLED_SHARE, Steps, rising
from fusion_core.tiling import Window

# A pixel that is fully held still makes this share of the change that is forecast for it.
_CHANGE_LEFT = 0.05
# It keeps this share of the forecast's variance, once a second image has confirmed its loss.
_VARIANCE_LEFT = 0.25
# The days from the last image over which a hold ends: after a loss, since the land may be sown, and after another step.
_REGROWTH_DAYS, _CATCHING_UP_DAYS = (60, 150), (16, 60)
# A hold also ends while the coarse signal goes back by these shares of the step.
_RECOVERY_SHARES = 0.08, 0.25
# The blur that carries the doubt about a step to the pixels beside it. It must stay within the kriging's reach.
_NEIGHBOURHOOD = 1, 2, 4


def hold_new_levels(
    values: np.ndarray,
    variance: np.ndarray,
    course: CoarseCourse,
    curves: StepCurves,
    offsets: np.ndarray,
    last_image: np.ndarray,
) -> None:
    """Change the ``(day, y, x)`` forecast of the pixels whose last clear image is among the three after a step."""
    steps = curves.steps.take(
        np.flatnonzero(curves.steps.images[THIRD_AFTER] == last_image.ravel()[curves.steps.pixel])
    )
    is_confirmed, is_recent = (
        steps.images[LATER] > steps.images[AFTER],
        steps.images[LATER] == steps.images[THIRD_AFTER],
    )
    weights = np.array(
        [steps.loss, steps.loss * is_confirmed, steps.probability * steps.sudden * is_recent, steps.unsettled]
    )
    # Of a pixel's steps, each weight takes its greatest, and the one that holds it most gives the size.
    order = np.lexsort((weights[:3].max(axis=0), steps.pixel))
    pixels, starts, counts = np.unique(steps.pixel[order], return_index=True, return_counts=True)
    if not len(pixels):
        return
    loss, confirmed_loss, recent_step, unsettled = np.maximum.reduceat(weights[:, order], starts, axis=1)
    steps = steps.take(order[starts + counts - 1])
    last = steps.images[THIRD_AFTER]
    last_value, last_day = steps.values[THIRD_AFTER] - offsets[last], curves.on_images.days[last]
    size, old_level = np.where(steps.size, steps.size, np.inf), steps.values[BEFORE]
    signal_before, last_signal = (
        _seen_signal(curves.on_images, curves.cells, image, pixels) for image in (steps.images[BEFORE], last)
    )
    # Neither the area nor the cell can take back more of a step than it showed. The rest of its change is the season.
    share_shown = np.maximum((last_signal - signal_before) / size, 0)

    for t in np.flatnonzero(course.days >= last_day.min()):
        at = np.flatnonzero(last_day <= course.days[t])
        forecast, ahead = values[t].take(pixels[at]), course.days[t] - last_day[at]
        signal = _seen_signal(course, curves.cells, np.full(len(at), t), pixels[at])
        share_back = np.minimum((last_signal[:, at] - signal) / size[at], share_shown[:, at])
        recovered = rising(share_back.sum(axis=0), _RECOVERY_SHARES)
        still_bare, catching_up = (1 - rising(ahead, days) for days in (_REGROWTH_DAYS, _CATCHING_UP_DAYS))
        would_hold = np.maximum(still_bare * loss[at], catching_up * recent_step[at])
        held, change = (1 - _CHANGE_LEFT) * (1 - recovered) * would_hold, forecast - last_value[at]
        values[t].put(pixels[at], forecast - held * change)

        is_known_bare = (1 - recovered) * still_bare * confirmed_loss[at] * (ahead > 0)
        own = variance[t].take(pixels[at]) * (1 - (1 - _VARIANCE_LEFT) * is_known_bare) + held * (1 - held) * change**2
        # The coarse sensor shows only a part of a small patch, which may be back at its old level or still at its new.
        either_level = np.maximum((old_level[at] - forecast) ** 2, change**2)
        doubt = recovered * would_hold * UNSETTLED_SHARE * either_level
        variance[t].put(pixels[at], own + np.maximum(unsettled[at], doubt))


def _seen_signal(course: CoarseCourse, cells: CellMap, day: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """``(2, pixel)``: the area's signal and the cell's departure from it, on each pixel's own ``day``."""
    return np.array([upsample_at(part, cells, day, pixels) for part in (course.seen_area, course.seen_departure)])


def widen_before_first_jumps(variance: np.ndarray, days: np.ndarray, steps: Steps, image_days: np.ndarray) -> None:
    """Up to a pixel's first clear image, allow for a missed cloud in that image if the second one jumps from it."""
    steps = steps.take(np.flatnonzero((steps.images[EARLIER] == steps.images[BEFORE]) & (steps.sudden > 0)))
    first_day, doubt = image_days[steps.images[BEFORE]], UNSETTLED_SHARE * steps.sudden * steps.size**2
    for t in np.flatnonzero(days <= first_day.max(initial=-np.inf)):
        variance[t].reshape(-1)[steps.pixel] += doubt * (days[t] <= first_day)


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
    squares = steps.probability * steps.size**2
    for last in np.flatnonzero(np.bincount(last_image.ravel() + 1)[1 : len(image_days)]):
        is_later = (steps.images[AFTER] > last) & (squares > 0)
        if is_later.any():
            greatest = np.zeros(shape, np.float32)
            np.maximum.at(greatest.reshape(-1), steps.pixel[is_later], squares[is_later].astype(np.float32))
            y, x = np.nonzero(last_image == last)
            doubt = blur(greatest, *_NEIGHBOURHOOD)[core.slices][y, x]
            for t in np.flatnonzero(days > image_days[last]):
                variance[t, y, x] += doubt * min(
                    (days[t] - image_days[last]) / (image_days[last + 1] - image_days[last]), 1
                )
