import io
from dataclasses import replace

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qtreg import ConvergenceWarning, OptionError, QuantReg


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
