"""One clean table of events, and ways of saving it as people do."""

import bz2
import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
from pyarrow import parquet

import bayes_stpp as stpp


def clean_frame(seed=0, count=40):
    """Whole minutes over ten weeks, so that some day is past the 12th."""
    rng = np.random.default_rng(seed)
    minutes = np.sort(rng.choice(70 * 1440, count, replace=False))
    return pd.DataFrame(
        {
            "time": pd.Timestamp("2019-04-20") + pd.to_timedelta(minutes, unit="min"),
            "longitude": np.round(rng.uniform(-87.8, -87.6, count), 5),
            "latitude": np.round(rng.uniform(41.7, 41.9, count), 5),
            "mark": rng.choice(["café", "street, lit", 'the "park"', "NA"], count),
        }
    )


def assert_same(events, frame, atol=0.0):
    found = events.to_frame()
    assert found["time"].dt.tz_localize(None).tolist() == frame["time"].tolist()
    np.testing.assert_allclose(events.place, frame[["longitude", "latitude"]], atol=atol, rtol=0)
    assert found["mark"].tolist() == frame["mark"].tolist()
    assert not events.reading.dropped


def read(tmp_path, content, **options):
    (path := tmp_path / "export").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return stpp.read_events(path, **options)


def spelled(pattern):
    return lambda frame: frame.assign(time=frame["time"].dt.strftime(pattern))


def translated(pattern, names):
    def write(frame):
        months = frame["time"].dt.month.map(dict(zip((4, 5, 6), names, strict=True)))
        texts = frame["time"].dt.strftime(pattern)
        return frame.assign(time=[t.replace("@", m) for t, m in zip(texts, months, strict=True)])

    return write


def split(date, clock):
    return lambda frame: frame.assign(
        date=frame["time"].dt.strftime(date), time=clock(frame["time"].dt)
    )


def stamps(unit):
    return lambda frame: frame.assign(
        time=(frame["time"] - pd.Timestamp(0)) // pd.Timedelta(1, unit)
    )


def mixed_precision(frame):
    patterns = ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S", "%Y/%m/%d %H:%M:%S.%f"]
    return frame.assign(
        time=[time.strftime(patterns[i % 3]) for i, time in enumerate(frame["time"])]
    )


TIMES = {
    "iso": lambda frame: frame,
    "month first": spelled("%m/%d/%Y %H:%M"),
    "day first": spelled("%d/%m/%Y %H:%M:%S"),
    "dotted": spelled("%d.%m.%Y %H.%M"),
    "two-digit years": spelled("%m/%d/%y %H:%M"),
    "am and pm": spelled("%m/%d/%Y %I:%M:%S %p"),
    "month name": spelled("%A, %B %d, %Y at %I:%M %p"),
    "oracle": spelled("%d-%b-%y %H:%M"),
    "ctime": spelled("%a %b %d %H:%M:%S %Y"),
    "compact": spelled("%Y%m%dT%H%M%S"),
    "all digits": spelled("%Y%m%d%H%M"),
    "german": translated("%d. @ %Y, %H:%M Uhr", ("April", "Mai", "Juni")),
    "french": translated("%d @ %Y %Hh%M", ("avr.", "mai", "juin")),
    "spanish": translated("%d de @ de %Y %H:%M", ("abril", "mayo", "junio")),
    "offset": spelled("%Y-%m-%dT%H:%M:%S-05:00"),
    "zulu": spelled("%Y-%m-%dT%H:%M:%S.000Z"),
    "mixed precision": mixed_precision,
    "unix": stamps("s"),
    "unix milliseconds": stamps("ms"),
    "two columns": split("%m/%d/%Y", lambda t: t.strftime("%H:%M")),
    "935": split("%Y-%m-%d", lambda t: 100 * t.hour + t.minute),
    "dummy midnight": split("%m/%d/%Y 12:00:00 AM", lambda t: t.strftime("%H%M")),
    "numeric date and fraction": split("%Y%m%d", lambda t: (60 * t.hour + t.minute) / 1440),
    "calendar columns": lambda frame: frame.drop(columns="time").assign(
        **{
            part: getattr(frame["time"].dt, part)
            for part in ("year", "month", "day", "hour", "minute")
        }
    ),
}


def renamed(*names):
    return lambda frame: frame.rename(
        columns=dict(zip(("time", "longitude", "latitude"), names, strict=True))
    )


def point(name, pattern):
    def write(frame):
        texts = [
            pattern.format(x=x, y=y)
            for x, y in zip(frame["longitude"], frame["latitude"], strict=True)
        ]
        return frame.drop(columns=["longitude", "latitude"]).assign(**{name: texts})

    return write


COLUMNS = {
    "plain": lambda frame: frame,
    "capitals and spaces": renamed(" TIME ", "LONGITUDE", " Latitude"),
    "portal": renamed("Occurred Time", "Pickup Longitude", "pickupLatitude"),
    "german": renamed("Uhrzeit", "Längengrad", "Breitengrad"),
    "french": renamed("Heure", "Longitude", "Latitude"),
    "spanish": renamed("Hora", "Longitud", "Latitud"),
    "x and y in degrees": renamed("time", "X", "Y"),
    "swapped": renamed("time", "latitude", "longitude"),
    "other columns": lambda frame: frame.assign(
        **{"Updated On": "2020-01-05 10:00", "End Time": "2020-01-05 10:00", "id": 7}
    ),
    "wkt": point("geom", "POINT ({x} {y})"),
    "pair": point("Location", "({y}, {x})"),
    "hemispheres": lambda frame: frame.assign(
        longitude=(-frame["longitude"]).map("{}° W".format),
        latitude=frame["latitude"].map("{}N".format),
    ),
}


def csv(encoding="utf-8", before="", after="", **options):
    return lambda frame: (before + frame.to_csv(index=False, **options) + after).encode(encoding)


def binary(method):
    def write(frame):
        getattr(frame, method)(buffer := io.BytesIO(), index=False)
        return buffer.getvalue()

    return write


def zipped(frame):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/events.csv", csv()(frame))
        archive.writestr("__MACOSX/data/._events.csv", "junk")
        archive.writestr("README.txt", "Open data")
    return buffer.getvalue()


def records(frame):
    return json.loads(frame.to_json(orient="records", date_format="iso", double_precision=12))


FILES = {
    "csv": csv(),
    "tsv": csv(sep="\t"),
    "pipes": csv(sep="|"),
    "semicolons and decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "sep line": csv(before="sep=;\n", sep=";"),
    "all quoted": csv(quoting=1),
    "byte-order mark": csv("utf-8-sig"),
    "utf-16": csv("utf-16", sep="\t"),
    "utf-16 unmarked": csv("utf-16-be"),
    "latin-1": csv("latin-1"),
    "windows": csv("cp1252", before="“Report” – 2019\r\n", lineterminator="\r\n"),
    "old mac": csv(lineterminator="\r"),
    "title": csv(before="Crimes, by day,,\nExported 2020-01-05,,,\n,,,\n"),
    "empty rows": csv(lineterminator="\n\n", after=",,,\n  \n"),
    "gzip": lambda frame: gzip.compress(csv()(frame)),
    "bzip2": lambda frame: bz2.compress(csv()(frame)),
    "zip": zipped,
    "parquet": binary("to_parquet"),
    "xlsx": binary("to_excel"),
    "json": lambda frame: json.dumps(records(frame), indent=1),
    "wrapped json": lambda frame: json.dumps({"count": 1, "results": records(frame)}),
    "json lines": lambda frame: "\n".join(map(json.dumps, records(frame))),
}


#: Names for the year, month, day, hour and minute.
PART_NAMES = {
    "english": ("CRASH_YEAR", "CRASH_MONTH", "CRASH_DAY", "CRASH_HOUR", "CRASH_MINUTE"),
    "prefixed": ("iyear", "imonth", "iday", "ihour", "iminute"),
    "catalan": ("NK_Any", "Mes_any", "Dia_mes", "Hora_dia", "Minut"),
    "spanish": ("Año", "Mes", "Día", "Hora", "Minuto"),
    "french": ("an", "mois", "jour", "heure", "minute"),
    "german": ("UJAHR", "UMONAT", "UTAG", "USTUNDE", "UMINUTE"),
    "italian": ("anno", "mese", "giorno", "ora", "minuti"),
    "dutch": ("Jaar", "Maand", "Dag", "Uur", "Minuut"),
    "swedish": ("År", "Månad", "Dag", "Timme", "Minut"),
    "polish": ("rok", "miesiąc", "dzień", "godzina", "minuta"),
    "finnish": ("Vuosi", "Kuukausi", "Päivä", "Tunti", "Minuutti"),
    "russian": ("Год", "Месяц", "День", "Час", "Минута"),
    "japanese": ("発生日時 年", "発生日時 月", "発生日時 日", "発生日時 時", "発生日時 分"),
    "korean": ("년", "월", "일", "시", "분"),
}
#: How finely a file may give its times: the number of parts, and what the rest is rounded to.
TICKS = {"minute": (5, "min"), "hour": (4, "h"), "day": (3, "D"), "month": (2, "M")}


def rounded(frame, tick):
    return frame.assign(time=frame["time"].dt.to_period(TICKS[tick][1]).dt.start_time)


def in_parts(frame, language, tick="minute"):
    parts = ("year", "month", "day", "hour", "minute")[: TICKS[tick][0]]
    named = zip(PART_NAMES[language], parts, strict=False)
    return frame.drop(columns="time").assign(**{n: getattr(frame["time"].dt, p) for n, p in named})


#: Columns that look as if they might hold a time or a place, and do not.
DECOYS = {
    "time_precision": lambda rng, n: rng.integers(1, 4, n),
    "response_time": lambda rng, n: rng.integers(0, 24, n),
    "Time Period": lambda rng, n: rng.integers(1, 7, n),
    "day_of_week": lambda rng, n: rng.integers(1, 8, n),
    "Wochentag": lambda rng, n: rng.integers(1, 8, n),
    "Dia_semana": lambda rng, n: rng.integers(1, 8, n),
    "Last Updated": lambda rng, n: ["2020-01-05 10:00"] * n,
    "Sunrise Hour": lambda rng, n: rng.integers(5, 9, n),
    "duration_min": lambda rng, n: rng.integers(0, 60, n),
    "location_accuracy": lambda rng, n: rng.uniform(0, 50, n).round(4),
    "id": lambda rng, n: rng.integers(30_000, 60_000, n),
}


def with_decoys(frame, names, seed=0):
    rng = np.random.default_rng(seed)
    return frame.assign(**{name: DECOYS[name](rng, len(frame)) for name in names})


def with_strays(frame, years):
    """Add a copy of the first row in each of these years."""
    strays = [frame.iloc[:1].assign(time=frame["time"].iloc[0].replace(year=y)) for y in years]
    return pd.concat([frame, *strays], ignore_index=True)


def geoparquet(frame, points=None, **described):
    if points is None:
        points = pa.array(shapely.to_wkb(shapely.points(frame[["longitude", "latitude"]].values)))
    table = pa.Table.from_pandas(frame[["time", "mark"]]).append_column("shape", points)
    geo = {"primary_column": "shape", "columns": {"shape": {"encoding": "WKB"} | described}}
    parquet.write_table(
        table.replace_schema_metadata({"geo": json.dumps(geo)}), out := io.BytesIO()
    )
    return out.getvalue()


def quakeml(frame):
    """Give each event two origins and two magnitudes, of which it prefers the second."""

    def estimate(kind, name, **values):
        fields = "".join(f"<{key}><value>{value}</value></{key}>" for key, value in values.items())
        return f'<{kind} publicID="{name}">{fields}</{kind}>'

    events = (
        "<event><preferredOriginID>b</preferredOriginID><preferredMagnitudeID>d</preferredMagnitudeID>"
        + estimate("origin", "a", time="1999-01-01T00:00:00Z", longitude=1, latitude=1)
        + estimate("origin", "b", time=f"{time.isoformat()}Z", longitude=x, latitude=y)
        + estimate("magnitude", "c", mag=9)
        + estimate("magnitude", "d", mag=2.5)
        + "</event>"
        for time, x, y in frame[["time", "longitude", "latitude"]].itertuples(index=False)
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2"'
        ' xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">'
        f"<eventParameters>{''.join(events)}</eventParameters></q:quakeml>"
    )
