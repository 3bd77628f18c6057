"""The layers of a harmonics result, and how it presents itself."""

import math
from collections.abc import Sequence
from datetime import date

from catalogs.publishing import Citation, Layer, Series
from stacfuse.analyses.bands import Band
from stacfuse.analyses.maps import Maps

_PAPER = Citation(
    citation="Kleynhans et al. (2010), the extended Kalman filter for NDVI time series. "
    "IEEE Geoscience and Remote Sensing Letters 7(2)."
)
_STRENGTH = ("f7f4e4", "c5e0b4", "63b9b0", "2f79b0", "232c78")
_YEAR_ROUND = ("4a56c4", "b04fb5", "e8604c", "e0b32e", "4fae5a", "2b9fc0", "4a56c4")
_EARLY_TO_LATE = ("2c1a7a", "8e2a9c", "d9536a", "f59a3c", "ecd92f")
_LOSS_TO_GAIN = ("8c1d18", "dd7a4e", "f3f1ec", "5aa7c4", "17467f")


def describe_series(maps: Maps, bands: Sequence[Band], chunk: int, *, has_changes: bool) -> Series:
    source = maps.results[0]
    names = " and ".join(band.layer.title for band in bands)
    layers = [layer for band in bands for layer in _streams(band)]
    layers += [layer for band in bands for layer in _changes(band, source.dates) if has_changes]
    changes = " Each date's change maps hold the changes up to that date." * has_changes
    return maps.series(
        title=f"Seasonal harmonics of {names}",
        description=(
            f"The mean, amplitude and phase of the yearly cycle, followed through time by an extended Kalman filter. "
            f"Made from '{source.manifest.series.title}'.{changes}"
        ),
        citations=(_PAPER,),
        chunk=chunk,
        layers=tuple(layers),
    )


def _streams(band: Band) -> list[Layer]:
    values, name = band.layer, band.layer.title
    return [
        values.model_copy(update={"name": f"mean{band.suffix}", "title": f"Mean of the yearly cycle of {name}"}),
        Layer(
            name=f"amplitude{band.suffix}",
            title=f"Amplitude of the yearly cycle of {name}",
            **band.encoding,
            high=_reach(values),
            ramp=_STRENGTH,
        ),
        Layer(
            name=f"phase{band.suffix}",
            title=f"Phase of {name}: it peaks in October at 1.6, July at 3.1 and April at 4.7",
            scale=0.0002,
            unit="rad",
            high=2 * math.pi,
            ramp=_YEAR_ROUND,
            can_average=False,
        ),
    ]


def _changes(band: Band, dates: Sequence[date]) -> list[Layer]:
    values, name = band.layer, band.layer.title
    return [
        Layer(
            name=f"change_date{band.suffix}",
            title=f"Date of the change in {name}, in days after {dates[0]}",
            unit="d",
            high=(dates[-1] - dates[0]).days,
            ramp=_EARLY_TO_LATE,
            can_average=False,
        ),
        Layer(
            name=f"change_size{band.suffix}",
            title=f"Size of the change in {name}, against its neighbours",
            **band.encoding,
            low=-_reach(values),
            high=_reach(values),
            ramp=_LOSS_TO_GAIN,
        ),
    ]


def _reach(values: Layer) -> float:
    """A large amplitude, or a large change, for values of this kind."""
    return float(f"{0.38 * (values.high - values.low):.2g}")
