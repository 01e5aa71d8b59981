import numpy as np
import pytest

from egljax import InputError
from egljax.survey.pieces import Pieces


@pytest.fixture
def begun(tmp_path):
    pieces = Pieces(tmp_path / "work")
    pieces.begin({"order": 4}, [{"a.fits": 1}, {"b.fits": None}], restart=False)
    pieces.save("ccd-0-0", {"x": np.arange(5000)})
    return pieces


def test_a_change_is_named_and_loses_nothing(begun):
    with pytest.raises(InputError, match="order changed"):
        begun.begin({"order": 2}, [{"a.fits": 1}, {"b.fits": None}], restart=False)
    with pytest.raises(InputError, match=r"a\.fits changed"):
        begun.begin({"order": 4}, [{"a.fits": 2}, {"b.fits": None}], restart=False)
    assert begun.has("ccd-0-0")


def test_a_file_that_gave_nothing_may_be_mended(begun):
    begun.begin({"order": 4}, [{"a.fits": 1}, {"b.fits": 7}], restart=False)
    np.testing.assert_array_equal(begun.load("ccd-0-0")["x"], np.arange(5000))


def test_restart_and_discard_delete_only_pieces(begun):
    (begun.folder / "notes.txt").write_text("mine")
    begun.begin({"order": 2}, [], restart=True)
    assert not begun.has("ccd-0-0")
    begun.discard()
    assert [path.name for path in begun.folder.iterdir()] == ["notes.txt"]


def test_a_damaged_piece_does_not_count(begun):
    path = begun.folder / "ccd-0-0.npz"
    whole = path.read_bytes()
    for damaged in (whole[:-100], whole[:2000] + b"oops" + whole[2004:], b""):
        path.write_bytes(damaged)
        assert not begun.has("ccd-0-0")
