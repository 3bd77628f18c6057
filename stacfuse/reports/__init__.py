"""What commands hand to people: self-contained HTML pages with embedded figures, and CSVs that are safe to open."""

from stacfuse.reports.figures import ACCENT, COLOURS, MUTED, chart
from stacfuse.reports.file import OutputFile
from stacfuse.reports.folder import ReportFolder
from stacfuse.reports.geopackage import to_geopackage
from stacfuse.reports.page import render_page
from stacfuse.reports.tables import to_csv

__all__ = [
    "ACCENT",
    "COLOURS",
    "MUTED",
    "OutputFile",
    "ReportFolder",
    "chart",
    "render_page",
    "to_csv",
    "to_geopackage",
]
