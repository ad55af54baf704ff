import pandas as pd

import bayes_stpp as stpp
from bayes_stpp import progress
from tests import town


def test_update_alerts_and_a_scenario(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    town.true_fit().save("fit.nc")
    table = town.frame()
    table[table["time"] >= town.TRAINED].to_csv("new.csv", index=False)
    for _ in range(2):  # A table with no rows is replaced the next morning too.
        status, _, err = run(
            *"alerts fit.nc new.csv --start 2021-04-17 --draws 99 --out a.json".split()
        )
        assert (status, "0 alert(s) among 2 counts" in err) == (0, True), err
    assert "Checking bins..." in err
    forecast = "forecast fit.nc new.csv --horizon 1d --by column:district --draws 50 --out f.csv"
    assert run(*forecast.split(), "--scenario", "rain=5", "--midnight")[0] == 0
    assert pd.read_csv("f.csv")["mean"].sum() > 3 * town.RATE
    assert run(*"update fit.nc new.csv --method map --out new.nc".split())[0] == 0
    assert len(stpp.load("new.nc").program.events) == len(table)


def test_help_groups_the_data_options(run):
    own, _, data = run("forecast", "--help")[1].partition("Data: times:")
    assert "--horizon" in own
    assert "--timezone" not in own
    assert data.index("--timezone") < data.index("Data: trips:") < data.index("--origin")


def test_a_log_gets_a_line_now_and_again(monkeypatch, capsys):
    monkeypatch.setattr(progress, "monotonic", iter(range(0, 100, 6)).__next__)
    with progress.bar("Work", 3, True) as advance:
        for _ in range(3):
            advance()
    assert capsys.readouterr() == ("", "Work...\nWork: 2 of 3 in 12 s\n")
