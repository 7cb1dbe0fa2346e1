"""Values from R's quantreg 5.94, where its estimates and ours coincide."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import jqvp
from jqvp.data.dataset import prepare
from jqvp.data.scaling import choose_scaling
from jqvp.inference.hypotheses import run_tests
from jqvp.inference.unshrunk import fit_unshrunk

QUARTILES = np.array([0.25, 0.5, 0.75])


def given(formula, table):
    data = prepare(formula, table)
    return data, choose_scaling(data, True, QUARTILES), QUARTILES


def test_the_unshrunk_fit_becomes_rq_as_its_kernel_narrows():
    # coef(rq(foodexp ~ income, tau = c(.25, .5, .75), data = engel))["income", ]
    expected = [0.4741032082, 0.5601805512, 0.6440141394]
    data, scaling, levels = given("foodexp ~ income", jqvp.datasets.engel())
    fit = fit_unshrunk(data, scaling, levels)
    loss = replace(fit.loss, widths=fit.loss.widths / 1000)
    lines, found = loss.minimise(len(data.y))
    assert found.all()
    # The loss's units are its own, so read the slopes off the rows that the lines pass through.
    slopes = []
    for distances in loss.distances(lines, slice(None)):
        a, b = np.argsort(abs(distances))[:2]
        slopes.append((data.y[a] - data.y[b]) / (data.X[a, 0] - data.X[b, 0]))
    assert_allclose(slopes, expected, rtol=1e-6)


def test_at_three_levels_the_statistic_is_near_that_of_anova_rq(shared):
    # f <- rq(log(wage) ~ education + experience + I(experience^2) + ethnicity,
    #         tau = c(.25, .5, .75), data = cps1988, method = "fn")
    # Tn and ndf of anova(f, joint = FALSE) and anova(f)
    wald = np.array([1.642089, 179.427388, 175.973209, 4.533308, 47.104651]) * [2, 2, 2, 2, 8]
    formula = "np.log(wage) ~ education + experience + I(experience**2) + ethnicity"
    found = run_tests(*given(formula, pd.read_csv(shared("data/cps1988.csv"))))
    # The restrictions are the same. Smoothing lowers the variance, and moves a root by under one.
    assert_allclose(np.sqrt(found.statistic), np.sqrt(wald), rtol=0.1, atol=0.5)


def test_effects_with_flat_priors_are_near_those_of_rq(quick_fit):
    # f <- rq(log(foodexp) ~ log(income), tau = c(.25, .5, .75), data = engel)
    # g <- c(0, mean(1 / engel$income)); g %*% coef(f)
    # set.seed(1); s <- summary(f, se = "boot", R = 2000, covariance = TRUE)
    # sapply(s, function(s) sqrt(g %*% s$cov %*% g))
    estimate = np.array([0.00104967, 0.0010832, 0.00113143])
    se = np.array([4.688e-05, 4.384e-05, 3.761e-05])
    formula = "np.log(foodexp) ~ np.log(income)"
    fit = quick_fit(formula, jqvp.datasets.engel(), quantiles=QUARTILES, model="independent")
    found = fit.effects("income")
    # A posterior mean is not the mode, and the jackknife only approximates the bootstrap.
    assert_allclose((found.estimate - estimate) / se, 0, atol=0.5)
    assert_allclose(np.log(found.se / se), 0, atol=np.log(1.5))
