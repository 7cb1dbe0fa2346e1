"""Default fits converge on real data."""

import numpy as np
import pandas as pd
import pytest

import jqvp

pytestmark = pytest.mark.filterwarnings("error::jqvp.ConvergenceWarning")


def test_engel(capsys):
    from jqvp.__main__ import main

    main()
    printed = capsys.readouterr().out
    assert "Converged" in printed
    slopes = {
        line.split()[0]: line.split()[2] for line in printed.splitlines() if " income " in line
    }
    found = [float(slopes[tau]) for tau in ("0.10", "0.50", "0.90")]
    np.testing.assert_allclose(found, [0.40, 0.56, 0.69], atol=0.015)
    header, *rows = (line.split() for line in printed.splitlines()[-8:])
    assert header == ["tau", "asis", "centred", "smooth"]
    np.testing.assert_allclose([float(cell) for cell in rows[3][1::2]], 0.56, atol=0.03)


def test_barro(shared):
    table = pd.read_csv(shared("data/barro.csv"))
    fit = jqvp.sample(table["y.net"], table.drop(columns="y.net"))
    assert fit.converged
    assert (fit.summary().query("term == 'lgdp2'").upper < 0).all()  # poorer countries grow faster


def test_both_euro_equations(shared):
    fit = jqvp.qvar(pd.read_csv(shared("data/euro_ip_ciss.csv")))
    assert [equation.converged for equation in fit.equations.values()] == [True, True]
