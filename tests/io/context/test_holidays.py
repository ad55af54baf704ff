import pandas as pd
import pytest

import bayes_stpp as stpp
from tests.support import random_frame

FRAME = random_frame(200, days=400, dated=True)


def read(holidays, **options):
    found = stpp.read_events(FRAME, holidays=holidays, **options).context["holidays"]
    dates = pd.to_datetime(found.days, unit="D").strftime("%Y-%m-%d")
    return {date: found.names[which] for date, which in zip(dates, found.which, strict=True)}


def test_a_country_gives_dates_far_past_the_record_and_a_subdivision_adds_its_own():
    country, state = read("DE"), read("de-by")
    assert country["2040-12-25"] == "Christmas Day"
    assert "2022-01-06" in state.keys() - country.keys()


@pytest.mark.parametrize("timezone", [None, "Pacific/Auckland", "America/Los_Angeles"])
def test_a_file_gives_local_dates_with_or_without_names(tmp_path, timezone):
    file = tmp_path / "days.csv"
    file.write_text(
        "date,name\n2021-12-25,Christmas\xa02021\n2022-12-25,Christmas 2022\n2022-01-01,\n", "utf-8"
    )
    assert read(file, timezone=timezone) == {
        "2021-12-25": "Christmas",
        "2022-12-25": "Christmas",
        "2022-01-01": "01-01",
    }


@pytest.mark.parametrize(
    "text",
    [
        "date\n2021-12-25\n2022-01-01\n",
        "date,holiday\n2021-12-25,1\n2022-01-01,1\n",
        "date,holiday\n2021-12-24,0\n2021-12-25,1\n2022-01-01,1\n",
        "date,is_holiday\n2021-12-24,False\n2021-12-25,True\n2022-01-01,True\n",
    ],
)
def test_bare_dates_and_flags(tmp_path, text):
    (file := tmp_path / "days.csv").write_text(text)
    assert read(str(file)) == {"2021-12-25": "12-25", "2022-01-01": "01-01"}


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("XX", "country 'XX'"),
        ("US-ZZ", "no subdivision 'ZZ'. It has: AK"),
        ("missing.csv", "neither a country nor a file"),
        (pd.DataFrame({"date": ["2021-12-25", "2021-12-26", "soon"]}), "'soon'"),
    ],
)
def test_bad_holidays_are_refused(given, cause):
    with pytest.raises(stpp.InputError, match=cause):
        read(given)


def test_plain_numbers_have_no_holidays():
    with pytest.raises(stpp.InputError, match="need dates"):
        stpp.read_events(random_frame(), holidays="US")


def test_holidays_that_miss_the_record_or_end_before_a_forecast_are_named():
    with pytest.warns(stpp.DataWarning, match="No holiday of .* falls in the record"):
        read(pd.DataFrame({"date": ["2011-12-25"]}))
    events = stpp.read_events(FRAME, holidays=pd.DataFrame({"date": ["2021-07-04"]}))
    fit = stpp.fit(stpp.Poisson(level=False, seasonality=[]), events, progress=False)
    with pytest.warns(stpp.DataWarning, match="holidays of .* end on 2021-07-04"):
        stpp.forecast(fit, horizon="120d", draws=10)


def test_a_model_with_no_term_for_holidays_says_so():
    program = stpp.load_model("rmtpp").bind(stpp.read_events(FRAME, holidays="US"))
    assert ("holiday_effect" in program.parameters) != any("not used" in n for n in program.notes)
