import base64
import io

import numpy as np
from PIL import Image

from stacfuse.reports import chart, render_page

TEMPLATE = """{% extends "page.html" %}{% import "parts.html" as parts %}
{% block title %}{{ name }}{% endblock %}
{% block content %}{% call parts.table([name]) %}{{ name }}{% endcall %}<script>{{ name | tojson }}</script>
[{{ -0.00001 | number }}|{{ -0.25 | number(2) }}|{{ gap | number }}|{{ 0.9 | percent }}|{{ when | day }}]{% endblock %}
"""


def test_a_page_escapes_text_and_formats_values(tmp_path, monkeypatch):
    (tmp_path / "some_report" / "templates").mkdir(parents=True)
    (tmp_path / "some_report" / "__init__.py").touch()
    (tmp_path / "some_report" / "templates" / "report.html").write_text(TEMPLATE)
    monkeypatch.syspath_prepend(tmp_path)
    values = {"name": "</script><b>é", "gap": np.nan, "when": np.datetime64("2021-03-04")}
    page = render_page("some_report", "profile", **values).decode()
    assert "<b>" not in page
    assert page.count("&lt;/script&gt;&lt;b&gt;é") == 4
    assert "[0.000|−0.25|–|90\N{NO-BREAK SPACE}%|2021-03-04]" in page


def test_a_chart_is_a_png_whatever_its_labels_say():
    uri = chart(lambda figure, title: figure.subplots().set_title(title), r"$\nonsense{$ 北", height=2)
    assert Image.open(io.BytesIO(base64.b64decode(uri.removeprefix("data:image/png;base64,")))).size == (1500, 300)
