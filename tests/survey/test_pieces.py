import numpy as np
import pytest

from egljax import InputError
from egljax.survey.pieces import Pieces, SaveError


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


def test_files_that_only_look_like_pieces_are_kept(begun):
    names = ["shapes-final.npz", "tile-list.npz", "ccd-1-2.npz", ".partial-notes.npz"]
    for name in names:
        np.savez(begun.folder / name, gain=[1.7])
    (begun.folder / ".partial-0123456789ab.npz").write_bytes(b"left by a kill")
    begun.begin({"order": 2}, [], restart=True)
    begun.discard()
    assert {path.name for path in begun.folder.iterdir()} == set(names)


@pytest.mark.parametrize(
    ("name", "text"), [("run.json", "mine"), ("run.json", '{"run": 7}'), ("ccd-0-0.npz", "mine")]
)
def test_a_folder_is_refused_if_a_file_of_the_user_is_in_the_way(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    pieces = Pieces(tmp_path)
    with pieces.held():
        with pytest.raises(InputError, match=f"{name} is not egljax's"):
            pieces.begin({}, [], restart=True)
        pieces.discard_if_unused()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: text}


def test_a_damaged_manifest_is_named_and_restart_clears_it(begun):
    (begun.folder / "run.json").write_text("{")
    with pytest.raises(InputError, match="damaged"):
        begun.begin({"order": 4}, [{"a.fits": 1}], restart=False)
    begun.begin({"order": 4}, [{"a.fits": 1}], restart=True)
    assert not begun.has("ccd-0-0")


def test_one_run_at_a_time_holds_a_folder(begun):
    with begun.held(), pytest.raises(InputError, match="another run"), Pieces(begun.folder).held():
        pass
    with Pieces(begun.folder).held():
        assert begun.has("ccd-0-0")


def test_without_locks_no_run_takes_the_pieces_of_another(begun):
    other = Pieces(begun.folder)
    other.begin({"order": 2}, [{"a.fits": 1}], restart=True)
    other.save("ccd-0-0", {"x": np.zeros(3)})
    assert other.has("ccd-0-0")
    assert not begun.has("ccd-0-0")
    with pytest.raises(SaveError, match="another run"):
        begun.load("ccd-0-0")
