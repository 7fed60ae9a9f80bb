"""A design file names a generator in place of data, so a generator's table must never change."""

import numpy as np
import pytest

import matchwright as mw
from matchwright.instances.generators import GENERATORS


@pytest.mark.parametrize(
    ("name", "arguments", "shape", "checksum"),
    [
        ("normal", {"treated": 30, "controls": 50}, (80, 9), 8.698532567792212),
        ("claims", {"n": 2000, "share": 0.35, "seed": 3}, (2000, 24), 5462127.7763600005),
        ("voucher", {}, (64440, 43), 99992207.03557424),
        ("schools", {}, (61356, 29), 10636450.931434834),
        ("districts", {}, (988, 7), 19404.55722112242),
    ],
)
def test_a_generator_gives_the_table_that_it_always_gave(name, arguments, shape, checksum):
    frame = GENERATORS[name](**arguments)
    assert frame.shape == shape
    row_sums = frame.select_dtypes("number").sum(axis=1)
    assert np.arange(len(frame)) @ row_sums / len(frame) == pytest.approx(checksum, rel=1e-10)


def test_a_design_file_can_generate_claims(tmp_path):
    (path := tmp_path / "claims.toml").write_text(
        '[generate]\nname = "claims"\nn = 5000\nshare = 0.35\n'
        '[study]\ntreatment = "z"\n[design]\ntype = "Cardinality"\nconstraints = []\n'
    )
    study, _ = mw.instances.load(path)
    assert study.data["z"].mean() == pytest.approx(0.35, abs=0.03)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("claims", {"n": 100, "share": 1}, "share"),
        ("claims", {"n": 10**12}, "at most"),
        ("voucher", {"scale": 0}, "scale"),
        ("voucher", {"scale": 10**6}, "at most"),
    ],
)
def test_bad_arguments_are_refused(name, arguments, message):
    with pytest.raises(mw.SpecError, match=message):
        GENERATORS[name](**arguments)
