"""What a column's name says that it holds, in the languages of public portals."""

import re
from functools import cache, lru_cache

from bayes_stpp.io.formats.raw_table import squash, words

#: English, German, French, Spanish, Catalan, Italian, Portuguese, Dutch, the Nordic, Baltic and
#: Slavic languages, Finnish, Hungarian, Romanian, Greek, Turkish, Japanese, Chinese and Korean.
_VOCABULARY = {
    "time": (
        "time t timestamp datetime date dt when day hour datum zeit uhrzeit zeitpunkt zeitstempel "
        "stunde heure horodatage dateheure jour fecha hora fechahora tiempo data ora dataora "
        "orario datahora horario tijd tijdstip datumtijd czas godzina dato tid tidpunkt tidspunkt "
        "aika дата время hrmn hhmm klokkeslett klockslag kellonaika päivämäärä čas tarih saat ώρα "
        "ημερομηνία 日時 日付 年月日 発生日 時刻 時間 时间 时刻 日期 일시 일자 날짜 "
        "발생일 시간 시각"
    ),
    "longitude": (
        "longitude lon lng long lange laenge langengrad laengengrad longitud longitudine "
        "lengtegraad dlugosc lengdegrad долгота 経度 经度 經度 東経 东经 경도"
    ),
    "latitude": (
        "latitude lat breite breitengrad latitud latitudine breedtegraad szerokosc breddegrad "
        "широта 緯度 纬度 北緯 北纬 위도"
    ),
    "x": "x easting xcoord xcoordinate coordx rechtswert ostwert x座標 x坐标 x좌표",
    "y": "y northing ycoord ycoordinate coordy hochwert nordwert y座標 y坐标 y좌표",
    "point": (
        "geometry geom point wkt location coordinates coords position latlon latlng latlong lonlat "
        "lnglat geopoint geolocation koordinaten coordonnees coordenadas coordinate ubicacion"
    ),
    "date": "date datetime datum data dato fecha tarih дата 日付 年月日 日時 日期 일자 날짜 일시",
    "clock": (
        "time hour zeit uhrzeit stunde heure hora ora orario horario tijd czas godzina tid время "
        "hrmn hhmm klokkeslett klockslag kellonaika čas saat ώρα 時刻 時間 时间 时刻 시간 시각"
    ),
    # Something other than when and where the event began.
    "other": (
        "updated update modified edited end ended ends stop stopped stoptime closed resolved "
        "cleared dropoff destination dest duration zone error err accuracy ende fin fine fim "
        "sunrise sunset 日の出 日の入 更新 終了 结束 結束 수정 종료"
    ),
    # A later step in an event's handling.
    "later": "report reported rpt rptd entered received created 報告 报告 受理 登録 신고 접수",
    # A length of time, or a code.
    "measure": (
        "precision response travel elapsed wait waiting spent delay code type total lost taken "
        "period slot band category flag"
    ),
    # Numbers that are no coordinates, whatever their size.
    "placeless": "id objectid key code number nr zip zipcode postcode sensor distance speed depth",
    "year": (
        "year yr yyyy jahr an annee año ano anio anyo any anno jaar år aar vuosi aasta rok gads "
        "metai év anul godina leto год рік έτος yıl yil 年 년 년도 연도 年份"
    ),
    "month": (
        "month mo monat mois mes mese maand månad måned maaned kuukausi kk kuu miesiąc měsíc "
        "mesiac mesec mjesec mēnesis mėnuo hónap luna месяц місяць месец μήνας ay 月 월 月份"
    ),
    "day": (
        "day dy dd tag jour dia giorno dag päivä pv päev dzień den dan diena nap zi ziua день ден "
        "ημέρα gün 日 일"
    ),
    "hour": (
        "hour hr hh stunde heure hora ora uur timme tunti tund godzina hodina sat ura stunda "
        "valanda час година ώρα saat 時 时 시"
    ),
    "minute": (
        "minute min mn minuto minutos minuti minut minuut minutt minuutti minuta perc минута "
        "хвилина λεπτό dakika 分 분"
    ),
    "second": "second sec sekunde seconde segundo secondo sekund sekunda секунда 秒 초",
    "week": (
        "week weekday dow wochentag woche semaine semana setmana settimana weekdag veckodag ukedag "
        "ugedag viikonpäivä tygodnia týdnu недели 曜日 星期 요일"
    ),
}
#: The parts of a time, from the coarsest.
PARTS = ("year", "month", "day", "hour", "minute", "second")
#: Too short for ``ends_like``, but common in compounds such as UTAG and iday.
_SHORT_DAYS = ("day", "tag", "dag")
#: These scripts put no spaces between words, so a word may be anywhere in a name.
_UNSPACED = re.compile(r"[\u1100-\u11ff\u3040-\u9fff]")


@cache
def vocabulary(role: str) -> frozenset[str]:
    """Return the words for a role, reduced as ``squash`` reduces them."""
    return frozenset(map(squash, _VOCABULARY[role].split()))


def is_named(column: str, role: str) -> bool:
    """Tell whether a column's whole name is a word for the role."""
    return squash(column) in vocabulary(role)


def has_word(column: str, role: str) -> bool:
    """Tell whether one of the words in a column's name is a word for the role."""
    known, name = vocabulary(role), squash(column)
    if name in known or known.intersection(words(column)):
        return True
    return any(word in name for word in known if _UNSPACED.search(word))


def ends_like(column: str, role: str) -> bool:
    """Tell whether a name is a compound that ends in a word for the role, as Unfalldatum does."""
    name = squash(column)
    endings = tuple(word for word in vocabulary(role) if len(word) > 3)
    return name.endswith(endings) and not name.startswith(tuple(vocabulary("other")))


def says_date(column: str) -> bool:
    """Tell whether a column's name says that it holds dates."""
    begins = any(word.startswith(("date", "datum", "fecha")) for word in words(column))
    return begins or has_word(column, "date") or squash(column).endswith(("date", "datum"))


def says_clock(column: str) -> bool:
    """Tell whether a column's name says that it holds times of day."""
    endings = tuple(vocabulary("clock"))
    return any(word.endswith(endings) for word in words(column))


def says_degrees(column: str) -> bool:
    """Tell whether a column's name says that it holds longitude or latitude."""
    return has_word(column, "longitude") or has_word(column, "latitude")


def says_utc(column: str) -> bool:
    """Tell whether a column's name says that its times are in UTC."""
    return bool({"utc", "gmt"}.intersection(words(column)))


def part_of(column: str) -> str | None:
    """Name the part of a time that a column holds: the finest that it mentions, as in Hora_dia."""
    if has_word(column, "week"):
        return None
    name = squash(column)
    if _UNSPACED.search(name):
        return next((part for part in PARTS if name.endswith(tuple(vocabulary(part)))), None)
    found = [part for part in PARTS if has_word(column, part) or ends_like(column, part)]
    if found == ["year", "day"]:  # The day of the year.
        return None
    return found[-1] if found else "day" if name.endswith(_SHORT_DAYS) else None


@lru_cache(maxsize=1000)
def stem(column: str) -> frozenset[str]:
    """Return what says whose time a column holds: crash in Crash Date, unfall in Unfalldatum."""
    generic = vocabulary("time").union(*map(vocabulary, PARTS), ("of", "de", "del"))
    endings = [word for word in generic if len(word) > 3 or _UNSPACED.search(word)]
    compound = re.compile(f"({'|'.join([*sorted(endings), *_SHORT_DAYS])})+$")
    return frozenset(compound.sub("", w) for w in words(column) if w not in generic) - {""}
