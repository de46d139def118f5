import io
from dataclasses import replace

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qtreg import IVQR, ConvergenceWarning, IdentificationWarning, OptionError, QuantReg


def drawn(ax):
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def limits(region):
    points = region.get_paths()[0].vertices
    columns = [points[points[:, 0] == q, 1] for q in np.unique(points[:, 0])]
    return [(column.min(), column.max()) for column in columns]


def test_the_curve_and_both_bands_are_the_results(model, results):
    ax = model.fit([0.75, 0.25, 0.5]).plot(alpha=0.1)
    parts = drawn(ax)
    assert_allclose(parts["IVQR"].get_xydata().T, [results.q, results.params.loc["d"]])
    assert_allclose(limits(parts["90% pointwise"]), results.conf_int(0.1).loc["d"])
    band = results.conf_band(alpha=0.1)[["lower", "upper"]]
    assert_allclose(limits(parts["90% uniform"]), band, atol=0.01)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Quantile", "Effect of d on y")


def test_comparisons_are_quantile_regression_and_two_stage_least_squares(results, data):
    _, *lines = (
        line for line in drawn(results.plot(compare=True)).values() if hasattr(line, "get_ydata")
    )
    plain = QuantReg.from_formula("y ~ d + x + noise", data).fit(results.q)
    assert_allclose(lines[0].get_ydata(), plain.params.loc["d"])
    left, right = (data.assign(one=1)[[name, "x", "noise", "one"]].to_numpy() for name in "zd")
    assert_allclose(lines[1].get_ydata(), np.linalg.solve(left.T @ right, left.T @ data["y"])[0])
    with pytest.raises(OptionError, match="nothing to compare"):
        plain.plot(compare=True)
    with pytest.raises(OptionError, match="'2sls'"):
        results.plot(compare="ols")


def test_one_quantile_and_no_covariance(model, results):
    segment = drawn(results[0.5].plot())["95% interval"].get_segments()[0]
    assert_allclose(segment[:, 1], results[0.5].conf_int().loc["d"])
    for q in (0.5, [0.3, 0.6]):
        assert list(drawn(model.fit(q, cov_type="none").plot())) == ["IVQR"]


def test_two_results_on_one_axes_can_be_told_apart(results, data):
    ax = plt.subplots()[1]
    assert results.plot(ax=ax) is ax
    parts = drawn(QuantReg.from_formula("y ~ d + x", data).fit(results.q).plot("d", ax))
    assert list(parts) == ["IVQR", "95% pointwise", "95% uniform", "QuantReg"]
    assert parts["IVQR"].get_color() != parts["QuantReg"].get_color()
    with pytest.raises(OptionError, match="one matplotlib Axes"):
        results.plot(ax=plt.subplots(2)[1])


def test_failed_quantiles_are_marked(results):
    failed = type(results)(replace(results._record, converged=np.array([True, True, False])))
    with pytest.warns(ConvergenceWarning):
        assert list(drawn(failed.plot())["Not converged"].get_xdata()) == [0.75]


@pytest.mark.parametrize(("model", "formula"), [(QuantReg, "y ~ d"), (IVQR, "y ~ d | z")])
@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "bootstrap", "cov_kwds": {"reps": 50, "seed": 0}}]
)
def test_a_quantile_beyond_the_censoring_limit_is_left_blank(data, model, formula, options):
    built = model.from_formula(formula, data.assign(y=data["y"].clip(upper=1.5)))

    def censored(q):
        with pytest.warns(IdentificationWarning, match="Not identified at q = 0.95:"):
            return built.fit(q, censoring=(None, 1.5), **options)

    identified = built.fit([0.2, 0.3, 0.4], censoring=(None, 1.5), **options)
    parts = drawn(censored([0.95, 0.2, 0.3, 0.4]).plot())
    assert list(parts) == [model.__name__, "95% pointwise", "95% uniform"]
    assert_allclose(limits(parts["95% uniform"]), identified.conf_band()[["lower", "upper"]])
    parts = drawn(censored([0.2, 0.95]).plot())
    assert list(parts) == [model.__name__, "95% interval"]
    (segment,) = parts["95% interval"].get_segments()
    assert_allclose(segment[:, 1], identified[0.2].conf_int().loc["d"])


def test_the_legend_explains_every_panel(data):
    rich = data["town"] % 2
    coded = data.assign(rich=rich, y=(data["y"] + 20 * rich).clip(upper=3))
    with pytest.warns(IdentificationWarning, match="coefficients of 'rich'"):
        results = QuantReg.from_formula("y ~ rich + d", coded).fit([0.3, 0.5], censoring=(None, 3))
    (legend,) = results.plot_coefficients(["rich", "d"]).legends
    assert [text.get_text() for text in legend.texts][1:] == ["95% pointwise", "95% uniform"]


def test_the_panel_has_every_term_and_one_legend(results):
    figure = results.plot_coefficients()
    assert [ax.get_title() for ax in figure.axes] == list(results.params.index)
    assert_allclose(drawn(figure.axes[2])["IVQR"].get_ydata(), results.params.loc["x"])
    assert len(figure.legends) == 1
    assert not any(ax.get_legend() for ax in figure.axes)


@pytest.mark.parametrize("parse_math", [True, False])
def test_names_stay_text(awkward, parse_math):
    names, buffer = ["a_b", "50%", "$x$ & #1"], io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "text.parse_math": parse_math}):
        awkward.plot_coefficients(names).savefig(buffer, format="svg")
    for name in names:
        assert f">{name.replace('&', '&amp;')}</text>" in buffer.getvalue()


def test_label_colour_band_and_line_options(results):
    parts = drawn(results.plot(label="Men", color="red", band=False, lw=3, ls=":", marker="x"))
    assert list(parts) == ["Men", "95% pointwise"]
    line = parts["Men"]
    assert (line.get_linewidth(), line.get_linestyle(), line.get_marker()) == (3, ":", "x")
    assert_allclose(parts["95% pointwise"].get_facecolor()[0, :3], [1, 0, 0])
    figure = results.plot_coefficients(["d", "x"], label="Men", c="red")
    assert [drawn(ax)["Men"].get_color() for ax in figure.axes] == ["red", "red"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"colour": "red"}, "Did you mean 'color'"),
        ({"comapre": True}, "Did you mean 'compare'"),
        ({"color": "reed"}, "reed"),
        ({"lw": 1, "linewidth": 2}, "lw"),
        ({"band": "no"}, "True or False"),
    ],
)
def test_bad_line_options_draw_nothing(results, options, message):
    with pytest.raises(OptionError, match=message):
        results.plot(**options)
    assert plt.get_fignums() == []


def test_subgroups_differ_in_more_than_colour(results):
    ax = results.plot(ax=results.plot(color="k"), color="k")
    first, second = drawn(ax)["IVQR"], drawn(ax)["IVQR (2)"]
    assert first.get_linestyle() != second.get_linestyle()
    assert first.get_marker() != second.get_marker()
    assert ax.collections[0].get_hatch() != ax.collections[2].get_hatch()
    ax = results[0.5].plot(ax=results[0.5].plot())
    first, second = (drawn(ax)[name].get_window_extent() for name in ("IVQR", "IVQR (2)"))
    assert not first.overlaps(second)


@pytest.mark.parametrize("layout", [None, "constrained", "tight afterwards"])
def test_the_legend_is_in_the_figure_and_off_every_axes(results, layout):
    figure, axes = plt.subplots(2, layout="constrained" if layout == "constrained" else None)
    for ax in axes:
        results.plot(ax=ax, compare=True, band=False)
    if layout == "tight afterwards":
        figure.tight_layout()
    figure.draw_without_rendering()
    for ax in axes:
        legend = ax.get_legend().get_window_extent()
        assert legend.y0 >= 0
        assert not legend.overlaps(ax.xaxis.label.get_window_extent())
        assert not any(legend.overlaps(each.bbox) for each in axes)


@pytest.mark.filterwarnings("ignore::qtreg.QtregWarning")
def test_only_an_unbounded_set_ends_in_arrows(results, data):
    def arrows(ax):
        return [line.get_marker() for line in ax.lines if line.get_marker() in ("<", ">")]

    weak = IVQR.from_formula("y ~ d | noise + x", data).fit()
    assert not weak.conf_set().is_bounded
    assert arrows(weak.plot_objective()) == ["<", ">"]
    assert arrows(results[0.5].plot_objective()) == []
