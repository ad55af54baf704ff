import json
import math

import numpy as np
import pytest

import bayes_stpp as stpp

TIMES, MARKS = [[0.0, 0.5, 2.0], [1.0, 1.25, 3.0, 4.0]], [[0, 1, 0], [1, 1, 0, 1]]
PLACES = [[[0.1, 0.2], [0.3, 0.9], [0.8, 0.1]], [[0.5, 0.5], [0.2, 0.7], [0.9, 0.9], [0.6, 0.3]]]
EASYTPP = [
    {
        "dim_process": 2,
        "seq_idx": number,
        "seq_len": len(times),
        "time_since_start": times,
        "time_since_last_event": np.diff(times, prepend=times[0]).tolist(),
        "type_event": marks,
    }
    for number, (times, marks) in enumerate(zip(TIMES, MARKS, strict=True))
]
ROWS = list(zip(TIMES, PLACES, MARKS, strict=True))
SEAHORSE = {
    "lists": [{"times": t, "locations": s, "marks": m} for t, s, m in ROWS],
    "objects": [
        {
            "sequence_id": f"train_{number}",
            "events": [
                {"t": t, "x": x, "y": y, "mark": m} for t, (x, y), m in zip(*row, strict=True)
            ],
        }
        for number, row in enumerate(ROWS)
    ],
}


def as_lines(path, records):
    path.write_text("\n".join(map(json.dumps, records)))
    return path


@pytest.mark.parametrize("lines", [False, True])
def test_easytpp_is_scored_from_the_first_event_through_the_last(tmp_path, lines):
    events = stpp.read_events(as_lines(tmp_path / "train.json", EASYTPP if lines else [EASYTPP]))
    fit = stpp.fit(stpp.Poisson(priors={"rate": [0.5, 2.0]}), events, "map")
    scored = stpp.score(fit, events)
    assert scored.events == 5
    assert 5 * scored.log_likelihood == pytest.approx(2 * math.log(0.5) + 3 * math.log(2) - 2.5 * 5)


@pytest.mark.parametrize("layout", SEAHORSE)
def test_seahorse_has_places_and_marks(tmp_path, layout):
    events = stpp.read_events(as_lines(tmp_path / "train.jsonl", SEAHORSE[layout]), crs="km")
    order = np.lexsort((events.time, events.sequence_codes))
    np.testing.assert_array_equal(events.time[order], np.concatenate(TIMES))
    np.testing.assert_array_equal(events.place[order], np.concatenate(PLACES))
    np.testing.assert_array_equal(events.mark.codes[order], np.concatenate(MARKS))
    assert (len(events), events.window.duration) == (5, pytest.approx(5))


def test_a_file_of_one_sequence_is_read(tmp_path):
    assert (
        len(stpp.read_events(as_lines(tmp_path / "one.jsonl", SEAHORSE["objects"][:1]), crs="km"))
        == 2
    )


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"times": [0, 1], "locations": [[0, 0]]}, "sequence 1 .* differ in length"),
        ({"times": [0, 1], "locations": [[0, 0, 1], [1, 1, 1]]}, "pair of numbers"),
        ({"events": [{"t": 0, "x": 0, "y": 0}, 3]}, "must be an object"),
    ],
)
def test_broken_sequences_are_named(tmp_path, record, message):
    with pytest.raises(stpp.InputError, match=message):
        stpp.read_events(as_lines(tmp_path / "bad.jsonl", [record, record]))
