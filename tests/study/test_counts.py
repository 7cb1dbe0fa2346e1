"""Every mean of a sweep says how many data sets are behind it."""

import numpy as np

import jqvp


def flat(height):
    return lambda y, X, levels: np.full((len(levels), 1 + X.shape[1]), height)


def test_a_metric_that_is_sometimes_nan_shows_its_count():
    def run(**metrics):
        models = {"low": flat(0.0), "high": flat(1.0)}
        return jqvp.study.sweep(5, models, rows=60, quantiles=3, datasets=12, metrics=metrics)

    whole = run(first=lambda fit, trial: trial.y[0])
    assert "Means over 12 data sets" in repr(whole) and "n=" not in repr(whole)
    assert "of 12 data sets" in whole.plot("first").get_title("left")

    cut = np.sort(whole.fits.query("model == 'low'")["first"])[3]
    result = run(
        both=lambda fit, trial: trial.y[0] if trial.y[0] >= cut else np.nan,
        one=lambda fit, trial: 1.0 if trial.y[0] >= cut or fit.coefficients.any() else np.nan,
        never=lambda fit, trial: np.nan,
    )
    counts = result.to_frame().query("model == 'low'").set_index("metric")["datasets"]
    assert counts[["crps", "both", "one", "never"]].tolist() == [12, 9, 9, 0]
    for text in repr(result), result._repr_html_():
        assert "over 12" not in text and (text.count("n=9"), text.count("n=0")) == (3, 2)
    assert "of 9 data sets" in result.plot("both").get_title("left")
    assert [text.get_text() for text in result.plot("one").texts] == ["n=9", "n=12"]
    assert "of 9 data sets" in result.plot("one", baseline="low").get_title("left")
