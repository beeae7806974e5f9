import pytest

from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.lead_acid.circuit.patterns import Step
from cellfleet.ingest.logs.records import read_records

STEPS = [Step(duration_s=30, current_a=-45.5), Step(duration_s=60, current_a=100, limit_v=14.4)]


def read(tmp_path, content):
    (path := tmp_path / "pattern.csv").write_bytes(content)
    return read_records(path, Step, 3)


@pytest.mark.parametrize(
    "content",
    [
        b"duration_s,current_a,limit_v\n30,-45.5,\n60,100,14.4\n",
        b"Pattern X\r\n\r\nDuration (s);Current / A; LIMIT_V ;note\r\n30;-45,5\r\n;;\r\n60;100;14,4;cruise\r\n",
        "limit_v\tduration_s\tcurrent_a\nn/a\t30\t-45.5\n14.4\t60\t100\n".encode("utf-16"),
    ],
)
def test_a_table_reads_alike_however_it_was_saved(tmp_path, content):
    assert read(tmp_path, content) == STEPS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"duration_s,current_a,limit\n60,100,14\n", "'limit' is not known: remove it, or name it limit_v"),
        (b"duration_s,current_a,limit_v\n60,100,14,4\n", "line 2 has more fields than the header"),
        (b"duration_s,current_a,limit_v\n1,1\n60,100,high\n", "line 3: limit_v"),
        (b"duration_s;current_a\n1,250;5\n", "decimals or thousands"),
        (b"duration_s,current_a,current_a\n1,2,3\n", "two columns named current_a"),
        (b"seconds,amps\n1,2\n", "no header with the columns duration_s, current_a"),
        (b"duration_s,current_a\n", "no rows"),
        (b"duration_s,current_a\n" + b"1,1\n" * 4, "more than 3 rows"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)
