import pandas as pd
import pytest

import matchwright as mw

CLEAN = "id,z,x,town\n007,1,1.5,Tromsø\n010,0,-2.25,None\n7,0,,Tromsø\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "010", "7"],
        "z": [1, 0, 0],
        "x": [1.5, -2.25, None],
        "town": ["Tromsø", "None", "Tromsø"],
    }
)


def read(tmp_path, content):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return mw.Study(path, "z", id="id").data


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",,", ",.,"),
        CLEAN.replace("\n", ",\n"),
        "\n" + CLEAN.replace("\n0", "\n\n,,,\n0"),
    ],
)
def test_the_usual_spellings_read_alike(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), EXPECTED)


def test_a_title_is_skipped_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="above line 3"):
        pd.testing.assert_frame_equal(read(tmp_path, "Our study,,,\n\n" + CLEAN), EXPECTED)


def test_floats_are_read_exactly(tmp_path, frame):
    frame = frame.assign(id=frame.index)
    assert read(tmp_path, frame.to_csv(index=False))["x"].equals(frame["x"])


def test_ids_are_never_decimals(tmp_path):
    assert read(tmp_path, "id,z\n1.1,1\n1.10,0\n")["id"].tolist() == ["1.1", "1.10"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xef\xbb\xbf" + CLEAN.encode("cp1252"), r"not utf-8 text \(line 2\)"),
        (b"PK\x03\x04" + bytes(9), "is not text"),
        (CLEAN + "8,1,2\n", "line 5: 3 fields"),
        (CLEAN + "8,1,2,5,Oslo\n", "line 5: 5 fields"),
        (CLEAN.replace("town", "x"), "more than one column named 'x'"),
        ("", "is empty"),
        ("id,z\n", "no rows"),
    ],
)
def test_unclear_files_are_refused(tmp_path, content, message):
    with pytest.raises(mw.DataError, match=message):
        read(tmp_path, content)
