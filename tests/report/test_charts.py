import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from nlpepi.report.plots.axes import CalendarFormatter, CalendarLocator, ShortFormatter
from nlpepi.report.plots.charts import Plot
from nlpepi.report.plots.figures import overview_plot, series_plot
from nlpepi.report.plots.sheets import Sheets, png
from nlpepi.results.exhibit import Chart

BAND = (("lower", "upper"),)
CHARTS = [
    Chart("lines", "x", "y", colour="name", bands=BAND, points="y", log_y=True),
    Chart("lines", "name", "y", log_y=True),
    Chart("intervals", "y", "name", bands=BAND, log_x=True, reference=1),
    Chart("histogram", "y", panel="name"),
    Chart("grid", "x", "name", colour="name", text="y"),
]


def labels(texts):
    return [text.get_text() for text in texts]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("chart", CHARTS, ids=lambda chart: chart.kind)
@pytest.mark.parametrize("values", [[np.nan, np.nan], [0.0, 0.0], [np.inf, 1e-200]])
def test_every_kind_draws_blank_flat_and_wild_values(chart, values):
    table = pd.DataFrame({"x": [1, 2], "name": "$\\bad{$", "y": values, "lower": -np.inf})
    figure = Plot(table.assign(upper=np.inf), chart).draw()
    assert png(figure).startswith(b"\x89PNG")
    assert np.isfinite(figure.axes[0].axis()).all()


def test_the_paths_of_a_group_are_separate_lines_on_a_log_axis():
    table = pd.DataFrame({"level": [1, 0, 0, 1], "path": [1, 1, 2, 2], "cost": [1e-2, 1e-8, 1, 3]})
    [ax] = Plot(table, Chart("lines", "level", "cost", group="path", log_y=True)).draw().axes
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [1e-8, 1e-2, np.nan, 1, 3, np.nan])
    assert ax.get_yscale() == "log"
    assert 1e-9 < ax.get_ylim()[0] < 1e-8


def test_a_spike_of_re_does_not_flatten_the_rest():
    table = pd.DataFrame({"time": range(40), "estimate": [50.0, *[1.2] * 39]})
    table = pd.concat([table.assign(name="Re"), table.assign(name="cases")])
    axes = Plot(table, Chart("lines", "time", "estimate", "name")).draw().axes
    assert axes[0].get_ylim()[1] < 6 < 50 < axes[1].get_ylim()[1]


def test_a_category_keeps_its_colour_when_another_is_absent():
    verdicts = pd.Categorical(["good", "poor"], ["good", "poor"])
    table = pd.DataFrame({"x": ["a", "b"], "y": "_row", "verdict": verdicts})
    chart = Chart("grid", "x", "y", colour="verdict")
    both, alone = (Plot(rows, chart).draw() for rows in (table, table[1:]))
    colours = [tuple(c.get_facecolor()[0]) for f in (both, alone) for c in f.axes[0].collections]
    assert colours[0] != colours[1] == colours[2]
    assert labels(both.legends[0].get_texts()) == ["good", "poor"]


def test_rows_that_are_left_out_are_owned_up_to():
    table = pd.DataFrame({"name": [f"r{i}" for i in range(90)], "value": 1.0})
    figure = Plot(table, Chart("intervals", "value", "name")).draw()
    assert labels(figure.texts) == ["Only the first 80 of 90 values of name."]


def test_a_merged_period_is_shown_as_its_average(make_region):
    region = make_region()
    observations = region.observations.assign(days=[3.0] + [1.0] * 19, observed=90.0)
    table = series_plot(replace(region, observations=observations)).table
    assert table["observed"].tolist()[:2] == [30, 90]


def test_a_picture_decodes_to_the_pixels_that_were_drawn(model, make_region):
    figure = overview_plot(model, make_region()).draw()
    image = Image.open(io.BytesIO(png(figure)))
    assert np.array_equal(image, np.asarray(figure.canvas.buffer_rgba())[..., :3])
    assert image.info["dpi"] == pytest.approx((130, 130), abs=0.1)


def test_a_reused_sheet_keeps_nothing_of_the_earlier_figure(model, make_region):
    first, second = (
        overview_plot(model, region, compact=True)
        for region in (make_region(days=200, last_re=9), make_region())
    )
    sheets = Sheets()
    used = first.draw(sheets)
    png(used)
    axes = used.axes[0]
    table = pd.DataFrame({"x": [1.0, 2, 3], "y": [2.0, 1, 4]})
    others = [Plot(table, Chart("lines", "x", "y", log_y=log)) for log in (False, True)]
    for plot in (*others, Plot(table, Chart("histogram", "x")), second):
        assert png(plot.draw(sheets)) == png(plot.draw())
    assert used.axes[0] is axes


@pytest.mark.parametrize(
    ("first", "last", "expected"),
    [
        ("2021-12-25", "2022-01-15", ["27 Dec\n2021", "3 Jan\n2022", "10 Jan"]),
        ("2021-10-09", "2022-02-10", ["Nov\n2021", "Dec", "Jan\n2022", "Feb"]),
        ("1948-01-10", "1966-12-31", ["1950", "1955", "1960", "1965"]),
    ],
)
def test_dates_fall_on_mondays_months_or_years(first, last, expected):
    ticks = CalendarLocator(6).tick_values(*np.array([first, last], "M8[D]").astype(float))
    assert CalendarFormatter().format_ticks(ticks) == expected


def test_ticks_are_short_and_distinct():
    short = ShortFormatter().format_ticks
    assert short([0, 2.5e6]) == ["0", "2.5M"]
    assert short([6_100_000, 6_100_500]) == ["6.1M", "6.1005M"]
    assert short([1, 1e3, 1e6]) == ["1", "1,000", "1M"]
    assert short([1e-8, 1e-4, 1]) == ["1e-8", "1e-4", "1"]
