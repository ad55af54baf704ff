"""Covariate tables as offices publish them, and context that cannot serve."""

import numpy as np
import pandas as pd
import pytest

import bayes_stpp as stpp
from tests.context_support import noise, random_notices, write_map
from tests.io.forms import clean_frame
from tests.support import REGION, random_frame

CLEAN = clean_frame()[["time"]]
DAYS = pd.date_range("2019-04-15", "2019-07-15")
WEATHER = pd.DataFrame(
    {"date": DAYS.strftime("%Y-%m-%d"), "rain": DAYS.day % 5, "wind": DAYS.day % 3}
)


def test_rows_of_units_and_totals_are_passed_over(tmp_path):
    header, *rows = WEATHER.to_csv(index=False).splitlines()
    (path := tmp_path / "weather.csv").write_text(
        "\n".join([header, ",mm,m/s", *rows, "Total,180,90"])
    )
    with pytest.warns(stpp.DataWarning, match=r"line\(s\) 2, 95 .* units or totals"):
        covariates = stpp.read_events(CLEAN, covariates=path).context["time_covariates"]
    assert covariates.names == ("rain", "wind")
    np.testing.assert_array_equal(covariates.values, WEATHER[["rain", "wind"]])


def test_a_later_table_may_have_its_columns_in_any_order():
    fit = stpp.fit(stpp.Poisson(seasonality=()), stpp.read_events(CLEAN, covariates=WEATHER), "map")
    scores = [
        float(stpp.score(fit, stpp.read_events(CLEAN, like=fit, covariates=table)))
        for table in (WEATHER, WEATHER.assign(sun=1).iloc[:, ::-1])
    ]
    assert scores[0] == scores[1]


def test_a_list_of_holidays_is_named_as_constant():
    holidays = {"date": ["2019-01-01", "2019-05-01", "2019-12-25"], "holiday": [1, 1, 1]}
    with pytest.warns(stpp.DataWarning, match="holiday is constant.*`holidays`"):
        stpp.read_events(CLEAN, covariates=holidays)


def test_context_that_a_model_does_not_read_is_noted(tmp_path):
    picture = write_map(tmp_path / "map.png", noise(8, 8), (-1, -1, 5, 5))
    frame = random_frame(space=True, dated=True)
    events = stpp.read_events(frame, crs="km", region=REGION, map=picture, notices=random_notices())
    text = stpp.fit(stpp.Poisson(background="uniform"), events, "map", steps=2).describe()
    assert "`map` was not used" in text
    assert "`notices` was not used" in text
    assert stpp.Hawkes(background={"model": "deep-mixture", "text": False}).reads() == ("map",)
