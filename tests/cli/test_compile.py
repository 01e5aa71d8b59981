import numpy as np
import pytest

import egljax
from egljax.backend import kernels, notice
from egljax.cli import main
from tests.galaxies import noisy, typical

IMAGE, PSF = typical()


def test_a_run_needs_no_code_but_what_was_compiled_ahead(monkeypatch, capsys):
    monkeypatch.setattr(kernels, "_made", {})
    assert main(["compile", "48", "--psf-side", "48", "--one-psf", "--one-weight"]) == 0
    assert "48 pixels: ready" in capsys.readouterr().out
    ahead = set(kernels._made)
    assert egljax.fit(noisy(IMAGE, 50, 7), 1.0, psf=PSF).ok.all()
    assert set(kernels._made) == ahead and len(ahead) == 5


def test_small_batches_of_any_sizes_share_their_code(monkeypatch):
    def fit(sides, psf_side):
        images = [IMAGE[24 - side // 2 :, 24 - side // 2 :][:side, :side] for side in sides]
        psf = PSF[24 - psf_side // 2 : 24 + psf_side // 2, 24 - psf_side // 2 : 24 + psf_side // 2]
        fitted = egljax.fit(images, [np.ones_like(one) for one in images], psf=[psf] * len(sides))
        np.testing.assert_allclose(fitted.e, [(0.3, -0.2)] * len(sides), atol=0.01)
        return set(kernels._made)

    monkeypatch.setattr(kernels, "_made", {})
    assert fit([28, 32], 24) == fit([48, 40, 30], 48)


@pytest.mark.parametrize(
    ("words", "cause"),
    [(["2000"], "side"), (["--bands", "2"], "bands"), (["--psf-side=0", "--calibrate"], "PSF")],
)
def test_what_no_run_could_have_is_refused(words, cause, capsys):
    assert main(["compile", *words]) == 1
    assert cause in capsys.readouterr().err


def test_the_notice_is_shown_once_and_only_if_wanted(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(notice, "_last_shown", -np.inf)
    for wanted in (False, True, True):
        with notice.shown(wanted):
            notice.say_compiling(tmp_path)
        if not wanted:
            assert not capsys.readouterr().err
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("Compiling") and str(tmp_path) in line
