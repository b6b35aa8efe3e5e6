import numpy as np
import pandas as pd
import pytest

import hesimstats as hs

DATA = hs.pfs_os(hs.datasets.load("onc3"), subject="patient_id").iloc[::5]
FORMULAS = {end: f"Surv({end}_time, {end}_status) ~ female" for end in ("pfs", "os")}


@pytest.fixture(scope="module")
def fit():
    return hs.partsurv(FORMULAS, DATA, dist={"pfs": "weibull", "os": "lognormal"}).fit()


def test_each_endpoint_is_its_own_survival_fit(fit):
    alone = hs.survreg(FORMULAS["os"], DATA, "lognormal").fit()
    pd.testing.assert_frame_equal(fit["os"].summary().frame, alone.summary().frame)
    assert fit.nobs == len(DATA)
    assert fit.llf == pytest.approx(fit["pfs"].llf + alone.llf)
    predicted = fit.predict({"female": 1}, 5).set_index("curve")
    assert predicted.estimate["os"] == alone.predict({"female": 1}, 5).estimate.item()
    assert "drawn independently" in str(fit.summary())


def test_the_bootstrap_and_the_sandwich_keep_the_endpoints_correlation(fit):
    def correlation(results):
        names = ["pfs:scale:female", "os:meanlog:female"]
        return results.cov_params().loc[tuple(names)] / results.bse[names].prod()

    assert correlation(fit) == 0
    assert correlation(fit.model.fit("robust")) > 0.3
    assert correlation(fit.bootstrap(500, seed=1)) == pytest.approx(
        correlation(fit.model.fit("robust")), abs=0.1
    )


def test_patients_stay_paired_when_one_endpoint_drops_rows():
    data = DATA.assign(later=DATA.os_time.mask(np.arange(len(DATA)) < 3))
    formulas = {"all": FORMULAS["os"], "most": "Surv(later, os_status) ~ female"}
    with pytest.warns(hs.DataWarning, match="3 of"):
        fit = hs.partsurv(formulas, data).fit()
    draws = fit.bootstrap(50, seed=1).draw(50)
    assert draws["all:scale:female"].corr(draws["most:scale:female"]) > 0.97


def test_bad_input_is_refused(fit):
    with pytest.raises(hs.InputError, match="Did you mean 'os'"):
        fit["OS"]
    with pytest.raises(hs.InputError, match="dict of named endpoints"):
        hs.partsurv(list(FORMULAS.values()), DATA)
    with pytest.raises(hs.InputError, match=r"os: .*no events"):
        hs.partsurv(FORMULAS, DATA.assign(os_status=0))


def test_the_plot_has_a_panel_for_each_group(fit):
    figure = fit.plot(level=None)
    assert [ax.get_title() for ax in figure.axes] == ["female = 0", "female = 1"]
    time, height = next(
        line for line in figure.axes[1].lines if line.get_label() == "os"
    ).get_xydata()[40]
    assert height == pytest.approx(fit["os"].predict({"female": 1}, time).estimate.item())
