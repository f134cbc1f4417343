import io
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from tests.output.people import linear, people
from torchnc import DataError
from torchnc.outcomes.quantity import RISK
from torchnc.output.exhibits import Exhibit
from torchnc.output.figures import figure


@pytest.fixture(scope="module")
def study():
    return linear(people(), modifiers=["g", "x"])


@pytest.fixture
def ax():
    return Figure().add_subplot()


def marks(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_curve_is_drawn_in_order_with_its_intervals(study, ax):
    curve = study.dose_response([5, 1, 30, 3])
    assert curve.plot(ax, truth=lambda d: 50 + 2 * d, lw=3, c="red") is ax
    frame = curve.to_frame().sort_values("dose")
    (line,) = marks(ax, "estimate")
    assert line.get_xydata() == pytest.approx(frame[["dose", "estimate"]].to_numpy())
    assert (line.get_linewidth(), line.get_color()) == (3, "red")
    for gid, edge in (("band", "band_upper"), ("interval", "upper")):
        assert marks(ax, gid)[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(frame[edge].max())
    assert list(marks(ax, "unsupported")[0].get_xdata()) == [30]
    assert list(marks(ax, "truth")[0].get_ydata()) == [52, 56, 60, 110]
    heights = np.array([bar.get_height() for bar in marks(ax, "distribution")])
    assert heights / heights.sum() == pytest.approx(curve.distribution.to_numpy() / 400)


@pytest.mark.parametrize(("scale", "null", "truth"), [("difference", 0, 8), ("ratio", 1, 60 / 52)])
def test_contrasts_have_their_null_line_and_truth(study, ax, scale, null, truth):
    study.dose_response([1, 5]).versus(1, scale).plot(ax, truth=lambda d: 50 + 2 * d)
    assert marks(ax, "null")[0].get_ydata()[0] == null
    assert list(marks(ax, "truth")[0].get_ydata()) == pytest.approx([null, truth])
    assert ax.get_ylabel().endswith("d = 1")
    assert ax.get_yscale() == ("log" if scale == "ratio" else "linear")


def test_a_curve_without_intervals_has_no_shading(study, ax):
    study.dose_response([1, 5], intervals=False).plot(ax, distribution=False)
    assert (legend(ax), len(ax.collections)) == (["Estimate"], 0)


def test_subgroups_and_methods_get_a_line_each(study, ax):
    study.dose_response([1, 5], by="g").plot(ax)
    study.compare(1, [5]).plot(ax)
    assert {"g = a", "g = b", "crude", "negative control"} <= set(legend(ax))
    assert len({line.get_color() for line in marks(ax, "estimate")}) == 6


def test_a_curve_over_a_modifier_runs_along_it(study, ax):
    study.modifier_curve("x", [1, -1, 0], dose=5, reference=1).plot(ax)
    assert (ax.get_xlabel(), list(marks(ax, "estimate")[0].get_xdata())) == ("x", [-1, 0, 1])


def test_an_impossible_risk_is_crossed(study, ax):
    curve = study.dose_response([1, 3, 5])
    replace(curve, estimate=np.array([-0.1, 0.5, 0.9]), quantity=RISK).plot(ax)
    assert marks(ax, "invalid")[0].get_xydata().tolist() == [[1, -0.1]]


def test_levels_are_points_and_their_text_stays_text(ax):
    data = people().rename(columns={"y": "$y^{$"})
    data["d"] = np.where(data["d"] > 4, "$x^{$", "<script>")
    settings = dict(matplotlib.rcParams.copy().find_all("font|text|axes|lines"))
    linear(data, outcome="$y^{$").dose_response().plot(ax, label="_hidden $a^{$")
    ax.figure.savefig(io.BytesIO(), format="png")
    assert [text.get_text() for text in ax.get_xticklabels()] == ["$x^{$", "<script>"]
    assert (marks(ax, "estimate")[0].get_linestyle(), len(marks(ax, "band")[0].get_segments())) == ("None", 2)
    assert legend(ax)[0] == "_hidden $a^{$"
    assert dict(matplotlib.rcParams.find_all("font|text|axes|lines")) == settings


def test_a_truth_of_the_wrong_length_is_refused(study, ax):
    with pytest.raises(DataError, match="each of 2 rows"):
        study.dose_response([1, 5]).plot(ax, truth=[1, 2, 3])


def row_names(ax):
    return [text.get_text() for text in ax.get_yticklabels() if text.get_text()]


def test_a_forest_has_a_row_for_each_estimate_and_none_for_the_reference(study, ax):
    curve = study.dose_response([1, 5], by="g").versus(1, "ratio")
    assert curve.plot(ax, kind="forest", names={"g": "Group", "d": "Dose"}) is ax
    frame = curve.to_frame().query("dose == 5")
    assert (row_names(ax), ax.get_xscale()) == (["Group = a", "Group = b"], "log")
    assert [dot.get_xdata()[0] for dot in marks(ax, "estimate")] == frame["estimate"].tolist()
    assert [list(bar.get_xdata()) for bar in marks(ax, "interval")] == frame[
        ["lower", "upper"]
    ].values.tolist()
    assert ax.get_xlabel().endswith("Dose = 5: ratio to Dose = 1") and not marks(ax, "distribution")


def test_a_forest_of_methods_has_a_heading_for_each_dose_and_one_colour_for_each_method(study, ax):
    study.compare(1, [3, 30]).plot(ax, kind="forest")
    assert row_names(ax)[::5] == ["d = 3", "d = 30"] and row_names(ax)[1:3] == ["negative control", "crude"]
    dots = marks(ax, "estimate")
    assert [dot.get_color() for dot in dots[:4]] == [dot.get_color() for dot in dots[4:]]
    assert [dot.get_markerfacecolor() == "white" for dot in dots] == [False] * 4 + [True] * 4
    with pytest.raises(DataError, match="Did you mean 'forest'"):
        study.dose_response([1]).plot(ax, kind="forrest")


def test_a_level_keeps_its_colour_in_a_panel_that_lacks_another(study):
    both, one = (study.dose_response([1, 2, 3, 4, 5], given={"g": levels}) for levels in (["a", "b"], ["b"]))
    drawn = figure({"first": Exhibit("", one), "second": Exhibit("", both)}, {})
    (alone,), (a, b) = ([line.get_color() for line in marks(ax, "estimate")] for ax in drawn.axes)
    key = drawn.legends[0]
    colours = {text.get_text(): mark for text, mark in zip(key.get_texts(), key.legend_handles, strict=True)}
    assert alone == b == colours["g = b"].get_color() != a == colours["g = a"].get_color()


def test_a_curve_lists_its_rows(study):
    curve = study.dose_response([1, 5], by="g")
    assert [(row.g, row.dose, row.estimate) for row in curve][1] == ("a", 5, curve.estimate[1])
    assert len(list(curve)) == len(curve) and "a" in curve and "c" not in curve


@pytest.mark.parametrize("doses", [[1, 5], [1, 2, 3, 4, 5, 6]])
def test_no_long_label_is_cut_off(study, doses):
    names = {
        "y": "systolic blood pressure at the second visit, seated, in millimetres of mercury",
        "d": "daily servings of salted fish by the food frequency questionnaire",
        "g": "whether the mother was ever admitted to hospital for an accidental injury",
    }
    drawn = figure({"": Exhibit("", study.dose_response(doses, by="g").versus(1))}, names)
    drawn.draw_without_rendering()
    (ax,) = drawn.axes
    labels = [ax.xaxis.label, ax.yaxis.label, *(x for key in drawn.legends for x in key.get_texts())]
    labels += ax.get_yticklabels() if len(doses) == 2 else []
    written = " ".join(" ".join(text.get_text() for text in labels).split())
    assert all(name in written for name in names.values())
    for text in (text for text in labels if text.get_text()):
        assert all(drawn.bbox.padded(1).contains(*corner) for corner in text.get_window_extent().corners())
